"""What one electrode group or unit has fired, and where: the sums of Kloosterman's eq. 8 and 9."""

from typing import Protocol

import numpy as np

from placeloop.config.decoder import DecoderConfig
from placeloop.decoding._store_kernels import FAR, LEAF, PLACE_AXES, add_mark_weights, insert
from placeloop.messages import Array

_NEGLIGIBLE = 1e-6  # spikes; smaller weights become 0 before they turn into slow denormals


class Store(Protocol):
    arrays: dict[str, Array]  # the whole state, for saving and loading in place

    def add(self, marks: Array, states: Array) -> None:
        """Learn spikes."""

    def weigh(self, mark: Array, histogram: Array) -> float:
        """Add to each state the spikes seen there that resemble `mark`; return their total."""

    def fade(self, factor: float) -> None:
        """Scale down everything learnt."""


def fade(weights: Array, factor: float) -> None:
    weights *= factor
    weights[weights < _NEGLIGIBLE] = 0


class CountStore:
    """Spikes without marks, as for a sorted unit or multi-unit activity (eq. 4 and 5)."""

    def __init__(self, states: int) -> None:
        self._counts = np.zeros(states, np.float32)
        self.arrays: dict[str, Array] = {"counts": self._counts}

    def add(self, marks: Array, states: Array) -> None:
        np.add.at(self._counts, states, 1)

    def weigh(self, mark: Array, histogram: Array) -> float:
        histogram += self._counts
        return float(self._counts.sum())

    def fade(self, factor: float) -> None:
        fade(self._counts, factor)


class KernelStore:
    """At most `max_kernels` weighted kernels in mark and state.

    The mark kernel is K(a) = Π_d exp(-a_d² / 2h²), cut to 0 where any |a_d| > cutoff * h. Its
    peak is 1, so rates are in Hz of spikes like this one, as they are for a sorted unit.
    `places` gives each state's coordinates in bandwidths, to judge which kernels are near.
    """

    def __init__(self, channels: int, places: Array, config: DecoderConfig) -> None:
        self._channels = channels
        self._places = places
        self._scale = 1 / config.mark_bandwidth_uv
        self._cutoff = config.kernel_cutoff
        self._merge_distance = config.merge_distance
        leaves, axes = config.max_kernels // LEAF, channels + PLACE_AXES
        self.arrays: dict[str, Array] = {
            "points": np.zeros((leaves, axes, LEAF), np.float32),
            "weights": np.zeros((leaves, LEAF), np.float32),
            "states": np.zeros((leaves, LEAF), np.uint32),
            "filled": np.zeros(leaves, np.int64),
            "boxes": np.full((2, axes, leaves), FAR, np.float32),
        }
        self._leaves = tuple(self.arrays.values())
        self.arrays["learnt"] = self._learnt = np.zeros((), np.int64)

    def __len__(self) -> int:
        return int(self.arrays["filled"].sum())

    def add(self, marks: Array, states: Array) -> None:
        scaled = marks[:, : self._channels] * np.float32(self._scale)
        points = np.concatenate([scaled, self._places[states]], axis=1)
        insert(points, states, int(self._learnt), self._merge_distance, *self._leaves)
        self._learnt += len(states)

    def weigh(self, mark: Array, histogram: Array) -> float:
        return add_mark_weights(mark, self._scale, self._cutoff, *self._leaves, histogram)

    def fade(self, factor: float) -> None:
        fade(self.arrays["weights"], factor)
        # Leaves that have faded away make room for wherever the marks have drifted to.
        faded = self.arrays["weights"].sum(axis=1) < 0.1
        self.arrays["weights"][faded] = 0
        self.arrays["filled"][faded] = 0
        self.arrays["boxes"][:, :, faded] = FAR
