"""Readers of saved recordings."""

from dataclasses import replace
from pathlib import Path

from placeloop.errors import InputError
from placeloop.recordings.npz import read_npz
from placeloop.recordings.position_table import read_position_table
from placeloop.recordings.recording import Recording, Signal
from placeloop.storage.folders import kind_of

__all__ = ["Recording", "Signal", "open_recording"]


def open_recording(path: Path, position: Path | None = None) -> Recording:
    """Open an .npz file, an Open Ephys Binary folder or a run. `position` is a table of it."""
    # The readers below are imported on use: they bring in pandas, or import this package.
    if not path.exists():
        raise InputError(f"{path}: no such file or folder; check the path.")
    if kind_of(path) == "run":
        from placeloop.storage.run import Run

        recording = Run(path).as_recording()
    elif path.is_dir() or path.name == "structure.oebin":
        from placeloop.recordings.open_ephys import read_open_ephys

        recording = read_open_ephys(path if path.is_dir() else path.parent)
        if position is None and (path / "position.csv").is_file():
            position = path / "position.csv"
    else:
        recording = read_npz(path)
    if position is not None:
        times, points = read_position_table(position)
        recording = replace(recording, position_times=times, position=points)
    _check_one_clock(recording, position or path)
    return recording


def _check_one_clock(recording: Recording, origin: Path) -> None:
    neural, times = recording.neural_span(), recording.position_times
    if neural and len(times) and (times[0] > neural[1] or times[-1] < neural[0]):
        raise InputError(
            f"{origin}: positions run from {times[0]:.3f} to {times[-1]:.3f} s, but the neural "
            f"data from {neural[0]:.3f} to {neural[1]:.3f} s. Put both on one clock, in seconds."
        )
