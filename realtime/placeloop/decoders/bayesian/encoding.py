"""The encoding model: how often spikes of each mark occur in each state, and at each speed."""

from typing import NamedTuple

import numpy as np

from placeloop.core.compiled import f32, kernel, lean_kernel
from placeloop.core.messages import Array
from placeloop.decoders.bayesian.movement import Movement
from placeloop.decoders.bayesian.settings import BayesianSettings
from placeloop.decoders.bayesian.states import Smoother, StateGrid, smooth
from placeloop.decoders.bayesian.stores import Stores, fade
from placeloop.decoders.decoder import Lesson
from placeloop.spaces import Space

_PASSING_S = 1e-5  # enough to count as visited, and too little to change a rate
_PRIOR_FLOOR = 0.3  # keeps seldom visited states within reach; a share of the mean occupancy
_STRAY_SHARE, _STRAY_SHARE_AT_REST = 0.03, 0.5
_SPEED_PRIOR_SPIKES = 10.0


class Maps(NamedTuple):
    """What turns a histogram of spikes into rates."""

    smoother: Smoother
    per_second: Array
    running_shares: Array  # of the time spent running, by state
    rest_shares: Array  # of that at rest, by bin
    running_s: float
    shrinkage_s: float
    stray: float
    stray_at_rest: float
    offset_hz: float
    cutoff: float


class EncodingModel:
    """The marked Poisson model of Kloosterman et al. (2014), J Neurophysiol 111:217.

    With spikes n at marks a_n and states x_n, and Δ_r seconds spent in states x_r (eq. 6 to 10):

        λ(a, x) = (Σ_n w_n K(a - a_n) K(x - x_n) + s λ(a)) / (Σ_r Δ_r K(x - x_r) + s) + offset  [Hz]

    λ(x) is the same without the mark kernel. The shrinkage s, in seconds, pulls barely visited
    states towards λ(a), the mark's mean rate. The paper has s = 0, and weights w = 1.

    For the state filter, firing at a level of speed v is g(v) λ(a, x), with a gain for each store,
    and Δ is weighted by the population's g. A share of λ ignores place: a little while running,
    and a half at rest, when the hippocampus is often elsewhere.
    """

    def __init__(self, space: Space, config: BayesianSettings, discount: float) -> None:
        self.config, self.discount = config, discount
        self.grid = grid = StateGrid(
            space, config.position_bandwidth_cm, config.directionality, config.kernel_cutoff
        )
        self.movement = Movement(space)
        self.stores = Stores(config, grid.places, self.movement.levels)
        self.occupancy_s = np.zeros(grid.size)
        self.learnt_s = 0.0  # of running
        self._extra_s = np.zeros(grid.size, np.float32)  # for the speed at which it was spent
        gaits = self.movement.gaits
        self.planes = np.where(gaits.levels > 0, gaits.headings % grid.headings, grid.headings)
        self._neighbours = space.neighbours()

    def learn(self, lesson: Lesson, bins: Array) -> float:
        """Takes effect at the next `refresh`. Returns its seconds of running."""
        speeds = np.sqrt(np.einsum("ij,ij->i", lesson.velocities, lesson.velocities))
        still = speeds < self.config.min_speed_cm_s
        gaits = self.movement.gaits_of(lesson.positions, lesson.velocities, speeds, still)
        running_s = float(lesson.seconds @ ~still)
        if self.config.half_life_s is not None and running_s:
            self.fade(0.5 ** (running_s / self.config.half_life_s))
        states, rows = self.planes[gaits] * self.grid.bins + bins, lesson.spike_rows
        # A trigger may blank the same place on every lap; it must not become a wall.
        np.add.at(self.occupancy_s, states, np.maximum(lesson.seconds, _PASSING_S))
        self.movement.learn(lesson.times, gaits, bins, speeds, lesson.seconds)
        levels = self.movement.gaits.levels[gaits[rows]]
        self.stores.add(lesson.spikes, states[rows], levels, self.discount)
        self.learnt_s += running_s
        return running_s

    def fade(self, factor: float) -> None:
        fade(self.occupancy_s, factor)
        self.learnt_s *= factor
        self._extra_s *= factor
        self.movement.fade(factor)
        self.stores.fade(factor, range(len(self.stores)))

    def visited(self) -> Array:
        planes = self.occupancy_s.reshape(-1, self.grid.bins)
        entered = (planes if self.config.filter == "state" else planes[:-1]).sum(axis=0)
        # A fast animal can cross a bin between two samples, so touching bins count as well.
        return entered + self._neighbours @ entered > 0

    def refresh(self) -> None:
        """Recompute what depends on all that was learnt, but on no particular spike."""
        grid, filtered = self.grid, self.config.filter == "state"
        self.smoothed_occupancy_s = occupancy = grid.smoothed(self.occupancy_s)
        allowed = np.tile(self.visited(), grid.headings + 1) & (filtered or occupancy > 0)
        floor = _PRIOR_FLOOR * occupancy[: grid.running].mean() + 1e-9
        self.prior = (occupancy + np.float32(floor)) * (allowed if allowed.any() else True)

        planes = np.zeros((self.movement.levels, grid.headings + 1, grid.bins), np.float32)
        for gait, level in enumerate(self.movement.gaits.levels if filtered else ()):
            planes[level, self.planes[gait]] += self.movement.seconds[gait]
        dwelt = planes.reshape(len(planes), -1)
        counts = self.stores.pool.by_speed[: len(self.stores)]
        overall = _relative_rates(counts.sum(axis=0), dwelt.sum(axis=1)) if filtered else 1
        overall = np.broadcast_to(overall, len(dwelt)).astype(np.float32)
        self._extra_s = (overall - 1) @ dwelt
        self.refresh_maps()
        self.rates = _rates_of_all(self.maps, self.stores.pool.counts[: len(self.stores)])
        expected, weight = self.rates @ dwelt.T * overall, _SPEED_PRIOR_SPIKES
        gains = overall * (counts * filtered + weight) / (expected + weight)
        self.speed_gains = gains.astype(np.float32)

    def refresh_maps(self) -> None:
        """The quick part of `refresh`, which keeps time and spikes in step after any lesson."""
        grid, config, filtered = self.grid, self.config, self.config.filter == "state"
        exposure = grid.smoothed(np.maximum(self.occupancy_s + self._extra_s, 0))
        running, resting = np.split(exposure + np.float32(1e-9), [grid.running])
        self.maps = Maps(
            grid.smoother,
            1 / np.maximum(exposure + np.float32(config.shrinkage_s), np.float32(1e-6)),
            running / running.sum(),
            resting / resting.sum(),
            max(self.learnt_s, 0.1),
            config.shrinkage_s,
            _STRAY_SHARE * filtered,
            _STRAY_SHARE_AT_REST * filtered,
            config.rate_offset_hz,
            config.kernel_cutoff,
        )


def _relative_rates(counts: Array, seconds: Array) -> Array:
    """The rate at each level, against that of all running."""
    mean_hz = (counts[1:].sum() + 1) / (seconds[1:].sum() + 1e-3)
    return (counts + _SPEED_PRIOR_SPIKES) / (seconds * mean_hz + _SPEED_PRIOR_SPIKES)


@lean_kernel
def to_rates(maps: Maps, histogram: Array, rates: Array) -> None:
    """λ without its offset, from spikes by state, which are spoilt."""
    running, mean = len(maps.running_shares), f32(0)
    for state in range(running):
        mean += histogram[state]
    mean /= f32(maps.running_s)
    smooth(maps.smoother, histogram, rates)
    extra, kept, stray = mean * f32(maps.shrinkage_s), f32(1 - maps.stray), mean * f32(maps.stray)
    for state in range(len(rates)):
        rates[state] = kept * (rates[state] + extra) * maps.per_second[state] + stray
    resting, anywhere = rates[running:], f32(0)
    for place in range(len(resting)):
        anywhere += resting[place] * maps.rest_shares[place]
    for place in range(len(resting)):
        resting[place] += f32(maps.stray_at_rest) * (anywhere - resting[place])


@kernel
def _rates_of_all(maps: Maps, counts: Array) -> Array:
    rates = np.empty_like(counts)
    for store in range(len(counts)):
        to_rates(maps, counts[store].copy(), rates[store])
    return rates
