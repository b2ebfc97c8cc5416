"""What one electrode group or unit has fired, and where: the sums of Kloosterman's eq. 8 and 9."""

from typing import Protocol

import numpy as np

from placeloop.core.messages import Array
from placeloop.decoders.bayesian._store_kernels import CHUNK, add_mark_weights, insert
from placeloop.decoders.bayesian.settings import BayesianSettings

_FORGOTTEN = 0.01  # spikes
_NEGLIGIBLE = 1e-9  # smaller weights become 0 before they turn into slow denormals


class Store(Protocol):
    arrays: dict[str, Array]  # the whole state, for saving and loading in place

    def add(self, marks: Array, states: Array, totals: Array) -> None:
        """Learn spikes that `totals`, the spikes of all stores by state, has already counted.

        Merging keeps it equal to the sum of the kernels. Its errors then cancel between the
        likelihood's spike and no-spike terms, where they would otherwise add up spike by spike.
        """

    def weigh(self, mark: Array, histogram: Array) -> float:
        """Add to each state the spikes seen there that resemble `mark`; return their total."""

    def by_state(self) -> Array:
        """The spikes seen in each state, whatever their marks."""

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

    def add(self, marks: Array, states: Array, totals: Array) -> None:
        np.add.at(self._counts, states, 1)

    def weigh(self, mark: Array, histogram: Array) -> float:
        histogram += self._counts
        return float(self._counts.sum())

    def by_state(self) -> Array:
        return self._counts

    def fade(self, factor: float) -> None:
        fade(self._counts, factor)


def centre_count(max_kernels: int) -> int:
    return max_kernels // CHUNK // 2


class KernelStore:
    """At most `max_kernels` weighted kernels in mark and state.

    The mark kernel is K(a) = Π_d exp(-a_d² / 2h²), cut to 0 where any |a_d| > cutoff * h. Its
    peak is 1, so rates are in Hz of spikes like this one, as they are for a sorted unit.
    `places` gives each state's coordinates in bandwidths, to judge which kernels are near.
    """

    def __init__(self, channels: int, places: Array, config: BayesianSettings) -> None:
        self._channels = channels
        self._places = places
        self._scale = 1 / config.mark_bandwidth_uv
        self._cutoff = config.kernel_cutoff
        chunks, centres = config.max_kernels // CHUNK, centre_count(config.max_kernels)
        self.arrays: dict[str, Array] = {
            "centres": np.zeros((channels, centres), np.float32),
            "masses": np.zeros(centres, np.float32),
            "owners": np.zeros(chunks, np.uint32),
            "filled": np.zeros(chunks, np.uint8),
            "states": np.zeros((chunks, CHUNK), np.uint32),
            "weights": np.zeros((chunks, CHUNK), np.float32),
        }
        self._tables = tuple(self.arrays.values())
        self.arrays["radius"] = self._radius = np.array([config.merge_distance])
        self.arrays["learnt"] = self._learnt = np.zeros((), np.int64)

    def __len__(self) -> int:
        return int(self.arrays["filled"].sum())

    def add(self, marks: Array, states: Array, totals: Array) -> None:
        scaled = marks[:, : self._channels] * np.float32(self._scale)
        insert(scaled, states, self._places, int(self._learnt), self._radius, totals, *self._tables)
        self._learnt += len(states)

    def weigh(self, mark: Array, histogram: Array) -> float:
        return add_mark_weights(mark, self._scale, self._cutoff, histogram, *self._tables)

    def by_state(self) -> Array:
        *_, filled, states, weights = self._tables
        used = np.arange(CHUNK) < filled[:, None]
        return np.bincount(states[used], weights[used], len(self._places))

    def fade(self, factor: float) -> None:
        _, masses, owners, filled, _, weights = self._tables
        fade(weights, factor)
        fade(masses, factor)
        # Centres that have faded away make room for wherever the marks have drifted to.
        masses[masses < _FORGOTTEN] = 0
        filled[masses[owners] == 0] = 0
