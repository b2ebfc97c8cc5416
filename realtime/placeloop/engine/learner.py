"""Online learning: pairing spikes with where the running animal was."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from placeloop.core.intervals import Intervals
from placeloop.decoders.decoder import SLICE_S, Decoder, Lesson
from placeloop.signal.spike_buffer import SpikeBuffer
from placeloop.spaces.tracking import Path, interpolate, velocity

_LESSON_S = 0.25
# The positions around a lesson give a centred velocity, which does not lag at turns.
_DELAY_S = 0.5
_SLICES = round(_LESSON_S / SLICE_S)


class Learner:
    """Teaches the decoders each quarter second of the past, once it has been decoded.

    A lesson is cut into slices, and each spike takes its slice's state. Spikes and occupancy are
    therefore always kept or dropped together.
    """

    def __init__(
        self, decoders: Sequence[Decoder], spikes: SpikeBuffer, path: Path, hidden: Intervals
    ) -> None:
        self._pupils = [decoder for decoder in decoders if decoder.settings.learns]
        self._spikes, self._path, self._hidden = spikes, path, hidden
        self._delay_s = max([_DELAY_S, *(pupil.step_s for pupil in self._pupils)])
        self._frozen_at = -math.inf
        self._next = 0
        self.pending: list[tuple[float, float]] = []

    def start(self, time: float) -> None:
        self._next = math.floor(time / _LESSON_S)

    def schedule(self, tracked_until: float, frozen: bool) -> None:
        """Queue the lessons that the positions before `tracked_until` complete."""
        if frozen:
            self._frozen_at = tracked_until
        while (self._next + 1) * _LESSON_S + self._delay_s <= tracked_until:
            if self._pupils and self._next * _LESSON_S >= self._frozen_at:
                self.pending.append((self._next * _LESSON_S, tracked_until))
            self._next += 1

    def catch_up(self) -> None:
        while self.pending:
            self._teach(*self.pending.pop(0))

    def _teach(self, start: float, tracked_until: float) -> None:
        path = self._path.between(start - 1, tracked_until)
        middles = start + (np.arange(_SLICES) + 0.5) * SLICE_S
        points, velocities = interpolate(*path, middles), velocity(*path, middles)
        speeds = np.linalg.norm(velocities, axis=1)
        observed = np.ones(_SLICES, bool)
        if self._hidden.overlap(start, start + _LESSON_S):
            half = SLICE_S / 2
            observed &= [not self._hidden.overlap(time - half, time + half) for time in middles]
        spikes = self._spikes.in_order().between(start, start + _LESSON_S)
        slices = np.minimum(((spikes.times - start) / SLICE_S).astype(np.int64), _SLICES - 1)

        for pupil in self._pupils:
            running = np.isfinite(points[:, 0]) & (speeds >= pupil.settings.learns_above_cm_s)
            if not running.any():
                continue
            bins = np.full(_SLICES, -1)
            bins[running] = pupil.space.locate(points[running])
            if (inside := bins >= 0).any():
                kept, rows = (inside & observed)[slices], inside.cumsum() - 1
                columns = (middles, points, velocities, bins, observed * SLICE_S)
                spike_columns = (spikes[kept], rows[slices[kept]])
                fields: list[Any] = [*(column[inside] for column in columns), *spike_columns]
                pupil.learn(Lesson(*fields))
