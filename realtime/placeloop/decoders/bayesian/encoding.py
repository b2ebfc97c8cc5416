"""The encoding model: how often spikes of each mark occur in each state."""

from collections import defaultdict

import numpy as np

from placeloop.core.messages import Array, Spikes
from placeloop.decoders.bayesian._kernels import add_log_rate, count_marks
from placeloop.decoders.bayesian.settings import BayesianSettings
from placeloop.decoders.bayesian.states import StateGrid
from placeloop.decoders.bayesian.stores import CountStore, KernelStore, Store, fade
from placeloop.spaces import Space

Key = tuple[int, int]
_PRIOR_FLOOR = 0.3  # keeps seldom visited states within reach; a share of the mean occupancy


class EncodingModel:
    """The marked Poisson model of Kloosterman et al. (2014), J Neurophysiol 111:217.

    With spikes n at marks a_n and states x_n, and Δ_r seconds spent in states x_r (eq. 6 to 10):

        λ(a, x) = (Σ_n K(a - a_n) K(x - x_n) + s λ(a)) / (Σ_r Δ_r K(x - x_r) + s) + offset   [Hz]

    λ(x) is the same without the mark kernel. The shrinkage s, in seconds, pulls barely visited
    states towards λ(a), the mark's mean rate. The paper has s = 0.
    """

    def __init__(self, space: Space, config: BayesianSettings) -> None:
        self.config = config
        self.grid = StateGrid(
            space, config.position_bandwidth_cm, config.directionality, config.kernel_cutoff
        )
        self.stores: dict[Key, Store] = {}
        self.occupancy_s = np.zeros(self.grid.size)
        self.spike_counts = np.zeros(self.grid.size)
        self.speed_sums = np.zeros(2)  # of speed and of its square
        self._cells = set(config.cells or ())
        self._silent: frozenset[int] = frozenset()
        self._neighbours = space.neighbours()
        self._histogram = np.zeros(self.grid.size, np.float32)
        self._smoothed = np.zeros(self.grid.size, np.float32)
        self.refresh()

    def learn(self, states: Array, seconds: float, speeds: Array) -> None:
        """Add `seconds` to each of `states`. Takes effect at the next `refresh`."""
        if self.config.half_life_s is not None:
            factor = 0.5 ** (seconds * len(states) / self.config.half_life_s)
            fade(self.occupancy_s, factor)
            fade(self.spike_counts, factor)
            self.speed_sums *= factor
            for store in self.stores.values():
                store.fade(factor)
        np.add.at(self.occupancy_s, states, seconds)
        self.speed_sums += speeds.sum(), speeds @ speeds

    def learn_spikes(self, spikes: Spikes, states: Array) -> None:
        if self._cells:
            chosen = np.array([key in self._cells for key in self._keys(spikes)], bool)
            spikes, states = spikes[chosen], states[chosen]
        np.add.at(self.spike_counts, states, 1)
        rows_by_key = defaultdict(list)
        for row, key in enumerate(self._keys(spikes)):
            rows_by_key[key].append(row)
        for key, rows in rows_by_key.items():
            self.store(key).add(spikes.marks[rows], states[rows], self.spike_counts)

    def store(self, key: Key) -> Store:
        if key not in self.stores:
            self.stores[key] = (
                KernelStore(key[1], self.grid.places, self.config)
                if self.config.kind == "clusterless" and key[1] > 0
                else CountStore(self.grid.size)
            )
        return self.stores[key]

    def refresh(self) -> None:
        """Recompute what depends on all that was learnt, but on no particular spike."""
        grid, shrinkage = self.grid, self.config.shrinkage_s
        self.learnt_s = float(self.occupancy_s.sum())
        seconds = max(self.learnt_s, 1e-9)
        # Averaged over distance rather than time: the speed at which most ground is covered.
        self.speed_cm_s = float(self.speed_sums[1] / max(self.speed_sums[0], 1e-9))
        self._shrinkage_share = shrinkage / seconds

        self.smoothed_occupancy_s = occupancy = grid.smoothed(self.occupancy_s)
        self._per_second = 1 / np.maximum(occupancy + np.float32(shrinkage), np.float32(1e-6))
        self._sum_rates()

        entered = self.occupancy_s.reshape(grid.headings, -1).sum(axis=0)
        # A fast animal can cross a bin between two samples, so touching bins count as well.
        self.visited = entered + self._neighbours @ entered > 0
        allowed = np.tile(self.visited, grid.headings) & (occupancy > 0)
        weights = np.ones(grid.size, np.float32)
        if allowed.any():
            weights = (occupancy + _PRIOR_FLOOR * occupancy.mean()) * allowed
        self.prior = weights / weights.sum()

    def leave_out(self, groups: frozenset[int]) -> None:
        """Take these groups out of λ(x), or their silence would point to where they fire least."""
        if groups != self._silent:
            self._silent = groups
            self._sum_rates()

    def log_likelihood(self, spikes: Spikes, seconds: float, out: Array) -> int:
        """ln P(spikes | x) = Σ_i ln λ(a_i, x) - Δt λ(x) + constant (eq. 2 and 3), into `out`.

        Spikes of a group or unit that was never learnt say nothing. Returns the number used.
        """
        np.multiply(self._total_rate, -seconds, out=out)
        used = 0
        for mark, key in zip(spikes.marks, self._keys(spikes), strict=True):
            store = self.stores.get(key)
            if store is not None:
                self.add_log_rate(store, mark, out)
                used += 1
        return used

    def add_log_rate(self, store: Store, mark: Array, out: Array) -> None:
        """Add ln λ(a, x) for one spike. Its kernel factorises: weigh by mark, then smooth once."""
        alike = store.weigh(mark, self._histogram)
        self.grid.smooth_into(self._histogram, self._smoothed)
        extra = alike * self._shrinkage_share
        add_log_rate(self._smoothed, extra, self._per_second, self.config.rate_offset_hz, out)

    def _sum_rates(self) -> None:
        counts = self.spike_counts
        for key in [key for key in self.stores if key[0] in self._silent]:
            counts = np.maximum(counts - self.stores[key].by_state(), 0)
        extra = np.float32(counts.sum() * self._shrinkage_share)
        self._total_rate = (self.grid.smoothed(counts) + extra) * self._per_second

    def _keys(self, spikes: Spikes) -> list[Key]:
        """The group, with the number of marks (clusterless), 0 (mua) or else the unit."""
        if not len(spikes):
            return []
        if self.config.kind == "clusterless":
            details = count_marks(spikes.marks).tolist()
        else:
            details = [0] * len(spikes) if self.config.kind == "mua" else spikes.units.tolist()
        return list(zip(spikes.groups.tolist(), details, strict=True))
