"""What each electrode group or unit has fired, and where: the sums of Kloosterman's eq. 8 and 9."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from placeloop.core.compiled import lean_kernel, strict_kernel, view_kernel
from placeloop.core.messages import Array, Spikes
from placeloop.decoders._kernels import first_row
from placeloop.decoders.bayesian._store_kernels import CHUNK, Store, insert
from placeloop.decoders.bayesian.bursts import Recent, burst_weight, no_recent
from placeloop.decoders.bayesian.settings import BayesianSettings, usual_mark_bandwidth

Key = tuple[int, int]  # the group, with the number of marks (clusterless), 0 (mua) or the unit
Arrays = TypeVar("Arrays", bound=tuple[Array, ...])
_BY_MARKS, _BY_GROUP, _BY_UNIT = range(3)
_FORGOTTEN = 0.01  # spikes
_NEGLIGIBLE = 1e-9  # smaller weights become 0 before they turn into slow denormals
_SCALING_SPIKES = 256


class Pool(NamedTuple):
    """All stores, with a row of each array for each. The first seven are as in `Store`."""

    centres: Array
    masses: Array
    owners: Array
    filled: Array
    states: Array
    weights: Array
    counts: Array
    channels: Array  # 0 for spikes without marks, which need only `counts` (eq. 4 and 5)
    bandwidths: Array  # in the marks' own unit
    radius: Array
    learnt: Array  # how many spikes it has been given
    by_speed: Array  # their weight at each level of speed
    slots: Array  # for each centre, where its row of rates is cached, or -1


class Index(NamedTuple):
    by: int
    rows: Array  # of group, detail and store, sorted


class Scratch(NamedTuple):
    mark: Array
    centres: Array
    chunks: Array


def fade(weights: Array, factor: float) -> None:
    weights *= factor
    weights[weights < _NEGLIGIBLE] = 0


def centre_count(max_kernels: int) -> int:
    return max_kernels // CHUNK // 2


def copied_into(larger: Arrays, old: Arrays) -> Arrays:
    for new, each in zip(larger, old, strict=True):
        new[tuple(map(slice, each.shape))] = each
    return larger


class Stores:
    """Each has at most `max_kernels` weighted kernels in mark and state.

    The mark kernel is K(a) = Π_d exp(-a_d² / 2h²), cut to 0 where any |a_d| > cutoff * h. Its
    peak is 1, so rates are in Hz of spikes like this one, as they are for a sorted unit.
    `places` gives each state's coordinates in bandwidths, to judge which kernels are near.
    """

    def __init__(self, config: BayesianSettings, places: Array, levels: int) -> None:
        self._config, self._places, self._levels = config, places, levels
        self._by = {"clusterless": _BY_MARKS, "mua": _BY_GROUP}.get(config.kind, _BY_UNIT)
        self._cells = set(config.cells or ())
        self.keys: list[Key] = []
        self.index = Index(self._by, np.zeros((0, 3), np.int64))
        self._first_peaks: dict[int, Array] = {}
        self.pool, self._recent = self._empty(0, 0), no_recent(0, 0)
        self._make_room(1, 0)

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, spikes: Spikes) -> Array:
        return find(self.index, spikes.groups, spikes.units, spikes.marks)

    def open(self, key: Key) -> int:
        store, channels = len(self.keys), key[1] if self._by == _BY_MARKS else 0
        room, _ = self.pool.masses.shape
        if store == room or channels > self.pool.centres.shape[1]:
            self._make_room(2 * room if store == room else room, channels)
        self.keys.append(key)
        rows = sorted((*each, row) for row, each in enumerate(self.keys))
        self.index = Index(self._by, np.array(rows))
        self.pool.channels[store], self.pool.radius[store] = channels, self._config.merge_distance
        self.pool.bandwidths[store] = self._config.mark_bandwidth_uv or 1
        return store

    def add(self, spikes: Spikes, states: Array, levels: Array, discount: float) -> None:
        stores = self.find(spikes)
        if len(stores) and stores.min() < 0:
            self._open_for(spikes[stores < 0])
            stores = self.find(spikes)
        if self._first_peaks:
            self._scale_to(spikes.marks, stores)
        columns = (spikes.times, spikes.marks, stores, states, levels)
        _learn(self.pool, self.scratch, self._recent, self._places, discount, *columns)

    def fade(self, factor: float, stores: range | list[int]) -> None:
        pool = self.pool
        for store in stores:
            masses = pool.masses[store]
            for weights in (pool.weights[store], masses, pool.counts[store], pool.by_speed[store]):
                fade(weights, factor)
            # Centres that have faded away make room for wherever the marks have drifted to.
            masses[masses < _FORGOTTEN] = 0
            pool.filled[store, masses[pool.owners[store]] == 0] = 0

    def _open_for(self, spikes: Spikes) -> None:
        details = _details(self._by, spikes.units, spikes.marks)
        for key in dict.fromkeys(zip(spikes.groups.tolist(), details.tolist(), strict=True)):
            if key in self._cells or not self._cells:
                store = self.open(key)
                if self.pool.channels[store] and not self._config.mark_bandwidth_uv:
                    self._first_peaks[store] = np.zeros(0)

    def _scale_to(self, marks: Array, stores: Array) -> None:
        """A store's bandwidth follows its first spikes, and then stays."""
        pool = self.pool
        for store in self._first_peaks.keys() & set(stores.tolist()):
            channels = int(pool.channels[store])
            peaks = np.abs(marks[stores == store, :channels]).max(axis=1)
            peaks = self._first_peaks[store] = np.append(self._first_peaks[store], peaks)
            peaks = peaks[:_SCALING_SPIKES]
            bandwidth = usual_mark_bandwidth(peaks, channels)
            pool.centres[store] *= pool.bandwidths[store] / bandwidth
            pool.bandwidths[store] = bandwidth
            if len(peaks) >= _SCALING_SPIKES:
                del self._first_peaks[store]

    def _make_room(self, stores: int, channels: int) -> None:
        channels = max(channels, self.pool.centres.shape[1])
        self.pool = copied_into(self._empty(stores, channels), self.pool)
        self._recent = copied_into(no_recent(stores, channels), self._recent)
        self.scratch = Scratch(
            np.zeros(channels, np.float32),
            np.zeros(self.pool.masses.shape[1], np.float32),
            np.zeros(self.pool.owners.shape[1] + 1, np.int64),
        )

    def _empty(self, stores: int, channels: int) -> Pool:
        kernels = self._config.max_kernels if self._by == _BY_MARKS else 2 * CHUNK
        chunks, centres = kernels // CHUNK, centre_count(kernels)

        def zeros(dtype: type, *shape: int) -> Array:
            return np.zeros((stores, *shape), dtype)

        return Pool(
            centres=zeros(np.float32, channels, centres),
            masses=zeros(np.float32, centres),
            owners=zeros(np.uint32, chunks),
            filled=zeros(np.uint8, chunks),
            states=zeros(np.uint32, chunks, CHUNK),
            weights=zeros(np.float32, chunks, CHUNK),
            counts=zeros(np.float32, len(self._places)),
            channels=zeros(np.int64),
            bandwidths=zeros(np.float64),
            radius=zeros(np.float64, 1),
            learnt=zeros(np.int64),
            by_speed=zeros(np.float64, self._levels),
            slots=zeros(np.int32, centres) - 1,
        )


@view_kernel
def store_of(pool: Pool, scratch: Scratch, row: int) -> Store:
    return Store(
        pool.centres[row, : pool.channels[row]],
        pool.masses[row],
        pool.owners[row],
        pool.filled[row],
        pool.states[row],
        pool.weights[row],
        pool.counts[row],
        scratch.centres,
        scratch.chunks,
    )


@view_kernel
def scaled_mark(pool: Pool, scratch: Scratch, store: int, mark: Array) -> Array:
    """In bandwidths, and without padding."""
    scaled, bandwidth = scratch.mark[: pool.channels[store]], pool.bandwidths[store]
    for channel in range(len(scaled)):
        scaled[channel] = min(max(mark[channel] / bandwidth, -1e12), 1e12)
    return scaled


@strict_kernel
def _details(by: int, units: Array, marks: Array) -> Array:
    details = units.copy() if by == _BY_UNIT else np.zeros(len(units), np.int64)
    if by == _BY_MARKS:
        for row in range(len(marks)):
            for channel in range(marks.shape[1]):
                details[row] += not math.isnan(marks[row, channel])
    return details


@strict_kernel
def find(index: Index, groups: Array, units: Array, marks: Array) -> Array:
    """Each spike's store, or -1."""
    stores, rows = _details(index.by, units, marks), index.rows
    for spike in range(len(groups)):
        key = groups[spike], stores[spike]
        row = first_row(rows, key)
        found = row < len(rows) and (rows[row, 0], rows[row, 1]) == key
        stores[spike] = rows[row, 2] if found else -1
    return stores


@lean_kernel
def _learn(
    pool: Pool,
    scratch: Scratch,
    recent: Recent,
    places: Array,
    discount: float,
    times: Array,
    marks: Array,
    stores: Array,
    states: Array,
    levels: Array,
) -> None:
    for spike in range(len(times)):
        row, state = stores[spike], states[spike]
        if row < 0:
            continue
        mark = scaled_mark(pool, scratch, row, marks[spike])
        weight = burst_weight(recent, row, times[spike], mark, discount)
        pool.by_speed[row, levels[spike]] += weight
        if len(mark):
            store = store_of(pool, scratch, row)
            new = insert(store, mark, state, weight, places, pool.radius[row], pool.learnt[row])
            if new >= 0:
                pool.slots[row, new] = -1
        else:
            pool.counts[row, state] += weight
        pool.learnt[row] += 1
