"""Which of a network's inputs each spike counts towards, in training and live alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from placeloop.core.messages import Array, Spikes
from placeloop.decoders.lstm.esa import EsaCounts

IGNORED, UNKNOWN = -1, -2


@dataclass(frozen=True)
class SpikeInputs:
    """One input for each of `keys`, with its mean rate in training.

    For "units" a key is (group, unit), and unsorted spikes are ignored. For "marks" it is (group,
    number of marks), and a spike goes to the nearest of that key's `centres` (µV, zero-padded).
    """

    kind: Literal["units", "marks"]
    keys: list[tuple[int, int]]
    centres: list[list[float]]
    rates_hz: list[float]
    esa: EsaCounts | None = None

    def __len__(self) -> int:
        return len(self.keys)

    def keys_of(self, spikes: Spikes) -> Array:
        details = spikes.units if self.kind == "units" else np.isfinite(spikes.marks).sum(axis=1)
        return np.column_stack([spikes.groups, details])

    def index(self, spikes: Spikes) -> Array:
        """Each spike's input, or IGNORED or UNKNOWN."""
        indices = np.full(len(spikes), UNKNOWN)
        rows_by_key: dict[tuple[int, ...], list[int]] = {}
        for row, key in enumerate(self.keys_of(spikes).tolist()):
            rows_by_key.setdefault(tuple(key), []).append(row)
        for (group, detail), rows in rows_by_key.items():
            if detail < 0:
                indices[rows] = IGNORED
            elif (inputs := self._inputs_by_key.get((group, detail))) is None:
                continue
            elif len(inputs) == 1:
                indices[rows] = inputs[0]
            else:
                offsets = spikes.marks[rows, None, :detail] - self._centres[inputs, :detail]
                indices[rows] = inputs[(offsets**2).sum(axis=2).argmin(axis=1)]
        return indices

    def describe(self, key: tuple[int, int]) -> str:
        if self.kind == "units":
            return f"unit {key[1]} of group {key[0]}"
        return f"group {key[0]} with {key[1]} channel(s)"

    @cached_property
    def _inputs_by_key(self) -> dict[tuple[int, int], Array]:
        keys = np.array(self.keys)
        return {key: np.flatnonzero((keys == key).all(axis=1)) for key in set(self.keys)}

    @cached_property
    def _centres(self) -> Array:
        return np.array(self.centres)
