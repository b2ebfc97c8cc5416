"""Saved recordings of every format, behind one interface."""

from placeloop.recordings.opening import open_recording, read_recording
from placeloop.recordings.recording import Recording, Signal

__all__ = ["Recording", "Signal", "open_recording", "read_recording"]
