"""The recent spikes, vetted and in order."""

import math

import numpy as np
from msgspec.structs import astuple, replace

from placeloop.core.compiled import strict_kernel
from placeloop.core.messages import Array, Spikes, pad_marks
from placeloop.signal._spike_kernels import MAX_SAMPLE_UV


class SpikeBuffer:
    """Drops spikes that are too narrow, and counts those that are `late` or `invalid`."""

    def __init__(self, min_width_s: float) -> None:
        self.late = self.invalid = 0
        self.horizon = -math.inf
        self._min_width_s = min_width_s
        self._ordered = self._room = Spikes.of()  # the one is a view of the other's first rows
        self._fresh: list[Spikes] = []

    def add(self, spikes: Spikes, not_before: float) -> Spikes:
        """Keep the usable spikes of a batch, and return them."""
        verdicts = np.empty(len(spikes), np.uint8)
        if _vet(spikes.times, spikes.marks, spikes.widths, not_before, self._min_width_s, verdicts):
            self.invalid += int((verdicts == _INVALID).sum())
            self.late += int((verdicts == _LATE).sum())
            spikes = spikes[verdicts == _KEPT]
        if len(spikes):
            self._fresh.append(spikes)
        return spikes

    def in_order(self) -> Spikes:
        if self._fresh:
            fresh = (
                self._fresh[0] if len(self._fresh) == 1 else Spikes.join(self._fresh)
            ).in_order()
            self._fresh = []
            # Only the newest of the ordered spikes can interleave with the fresh ones.
            cut = int(self._ordered.times.searchsorted(fresh.times[0]))
            if cut < len(self._ordered):
                fresh = Spikes.join([self._ordered[cut:], fresh]).in_order()
            self._write(cut, fresh)
        return self._ordered

    def _write(self, first: int, fresh: Spikes) -> None:
        """In place, since copying the whole history would cost more than a block's decoding."""
        last, size = first + len(fresh), fresh.marks.shape[1]
        if last > len(self._room) or size > self._room.marks.shape[1]:
            joined = Spikes.join([self._ordered[:first], fresh])
            self._room = Spikes.join([joined, joined])
        else:
            fresh = replace(fresh, marks=pad_marks(fresh.marks, self._room.marks.shape[1]))
            for room, values in zip(astuple(self._room), astuple(fresh), strict=True):
                room[first:last] = values
        self._ordered = self._room[:last]

    def forget(self, before: float) -> None:
        self.horizon = before
        count = int(self.in_order().times.searchsorted(before))
        self._ordered, self._room = self._ordered[count:], self._room[count:]


_KEPT, _INVALID, _LATE, _NARROW = range(4)


@strict_kernel
def _vet(
    times: Array, marks: Array, widths: Array, not_before: float, min_width: float, verdicts: Array
) -> int:
    """Valid marks are amplitudes within range, followed by nothing but NaN padding."""
    dropped = 0
    for row in range(len(times)):
        valid, padding = np.isfinite(times[row]), False
        for mark in marks[row]:
            if np.isnan(mark):
                padding = True
            elif padding or abs(mark) > MAX_SAMPLE_UV:
                valid = False
        if not valid:
            verdicts[row] = _INVALID
        elif times[row] < not_before:
            verdicts[row] = _LATE
        else:
            verdicts[row] = _NARROW if widths[row] < min_width else _KEPT
        dropped += verdicts[row] != _KEPT
    return dropped
