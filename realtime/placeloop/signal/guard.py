"""Noticing signal that cannot be from a brain: not a number, or stuck at an amplifier's limit."""

from collections.abc import Sequence

import numpy as np

from placeloop.core.compiled import f32, strict_kernel
from placeloop.core.messages import Array, Block, Gap
from placeloop.signal._spike_kernels import MAX_SAMPLE_UV
from placeloop.signal.continuity import Continuity
from placeloop.signal.settings import MIN_RATE_HZ

GAP_S = 0.1  # long enough for the filters to stop ringing
_SATURATED_UV = 2000.0
_REPEATS = 4
_DEAD_AFTER_S = 1.0


class SignalGuard:
    """A sample is bad if it is not finite or, in wide-band, large and equal to the last four.

    A channel that has been bad for a second counts as dead, and is ignored until it returns,
    unless most are.
    """

    def __init__(self, dead_channels: Sequence[int]) -> None:
        self._dead_channels = dead_channels
        self._continuity = Continuity()

    def push(self, block: Block) -> list[Gap]:
        clock = self._continuity
        if clock.restarts_at(block):
            self._rows = np.flatnonzero(np.isin(block.channels, self._dead_channels, invert=True))
            self._state = np.zeros((3, len(block.channels)))
            self._quiet_until = 0
        level = _SATURATED_UV if block.rate >= MIN_RATE_HZ else MAX_SAMPLE_UV
        dead_after = _DEAD_AFTER_S * block.rate
        culprits = _find_faults(block.data, self._rows, level, dead_after, self._state)
        if not len(culprits):
            return []
        gaps, faults = [], np.flatnonzero(culprits >= 0) + clock.first
        while len(faults := faults[faults >= self._quiet_until]):
            time = clock.origin + int(faults[0]) / clock.rate
            channel = block.channels[culprits[faults[0] - clock.first]]
            gaps.append(
                Gap(time, time + 2 * GAP_S, f"channel {channel} is saturated or not finite")
            )
            self._quiet_until = int(faults[0]) + max(round(GAP_S * clock.rate), 1)
        return gaps


@strict_kernel
def _find_faults(data: Array, rows: Array, level: float, dead_after: float, state: Array) -> Array:
    """For each sample a row at fault, or -1; or nothing at all if no sample is suspect."""
    previous, repeats, bad_for = state[0], state[1], state[2]
    culprits, bad_rows = np.zeros(0, np.int64), np.zeros(0, np.int64)
    for row in rows:
        samples, usual = data[row], np.int32(0)
        for column in range(len(samples)):
            usual = np.int32(usual + np.int32(abs(samples[column]) < f32(level)))
        if usual == len(samples) and bad_for[row] == 0:
            previous[row], repeats[row] = 0, 0
            continue
        if not len(culprits):
            culprits, bad_rows = np.full(len(samples), -1), np.zeros(len(samples), np.int64)
        for column, value in enumerate(samples):
            repeats[row] = repeats[row] + 1 if value == previous[row] and abs(value) >= level else 0
            bad = not abs(value) < MAX_SAMPLE_UV or repeats[row] >= _REPEATS
            returns = not bad and bad_for[row] > 0
            previous[row], bad_for[row] = value, bad_for[row] + 1 if bad else 0
            bad_rows[column] += bad
            if returns or (bad and (bad_for[row] < dead_after or 2 * bad_rows[column] > len(rows))):
                culprits[column] = row
    return culprits
