"""A recording as the steps that a network is trained on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from placeloop.for_training import Array, LstmSettings, Recording, Span, SpikeInputs


@dataclass(frozen=True)
class Steps:
    """Unbroken stretches, laid end to end. `ends` holds the row after each stretch's last.

    `points` is the position in the middle of each step, and `targets` (steps, lags, dims) that at
    each lag before its end. Both are NaN where the animal was not tracked.
    """

    counts: Array
    points: Array
    targets: Array
    ends: Array

    def hold_out(self, count: int) -> tuple["Steps", "Steps"]:
        """These steps less the last `count` of their longest stretch, and those by themselves."""
        longest = int(np.diff(self.ends, prepend=0).argmax())
        held = np.zeros(len(self.counts), bool)
        held[self.ends[longest] - count : self.ends[longest]] = True
        ends = self.ends - count * (np.arange(len(self.ends)) >= longest)
        return (
            Steps(self.counts[~held], self.points[~held], self.targets[~held], ends),
            Steps(self.counts[held], self.points[held], self.targets[held], np.array([count])),
        )

    def starts(self, length: int) -> Array:
        """The rows from which `length` steps stay within one stretch."""
        begins = [0, *self.ends[:-1]]
        return np.concatenate(
            [np.arange(a, b - length + 1) for a, b in zip(begins, self.ends, strict=True)]
        )


def cut_steps(
    recording: Recording,
    inputs: SpikeInputs,
    config: LstmSettings,
    spans: Sequence[Span],
    dims: int,
) -> Steps:
    """Steps end on whole multiples of `step_ms`, exactly as the engine's do."""
    recording, parts = replace(recording, position=recording.position[:, :dims]), []
    for start, end in spans:
        first, last = np.ceil(start * 1000 / config.step_ms), np.floor(end * 1000 / config.step_ms)
        edges = np.arange(first, max(last, first) + 1) * config.step_ms / 1000
        spikes = recording.spikes.between(edges[0], edges[-1])
        indices, steps = inputs.index(spikes), edges.searchsorted(spikes.times, "right") - 1
        counts = np.zeros((len(edges) - 1, len(inputs)), np.float32)
        np.add.at(counts, (steps[indices >= 0], indices[indices >= 0]), 1)
        targets = np.stack(
            [recording.position_at(edges[1:] - lag) for lag in config.lags_s], axis=1
        )
        parts.append((counts, recording.position_at(edges[1:] - config.step_ms / 2000), targets))
    counts, points, targets = map(np.concatenate, zip(*parts, strict=True))
    return Steps(
        counts, points, targets.astype(np.float32), np.cumsum([len(part[0]) for part in parts])
    )


def in_windows(counts: Array, steps: int) -> Array:
    """Each step's counts plus those of the steps before it, along the last axis but one."""
    totals = counts.cumsum(axis=-2)
    totals[..., steps:, :] -= totals[..., :-steps, :].copy()
    return totals
