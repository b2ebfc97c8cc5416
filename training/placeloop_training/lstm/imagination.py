"""Endless simulated training data, made from the training fold alone.

Twenty minutes of running is far too little for a network: it learns the session by heart. So
new paths are spliced from the real ones, and spikes are drawn along them from the rate maps.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from placeloop.for_training import Array, LstmSettings, Space, StateGrid
from placeloop_training.lstm.examples import Steps

_MAPS = 8  # each from a resampling of the session, so that no map's noise is learnt
_RESAMPLED_S = 10.0
_SHRINKAGE_S = 0.05
_SPEED_CLASSES = 4
_NEIGHBOURS = 16
_SPLICES_HZ = 0.75
_VELOCITY_S = 0.5  # a velocity differs as much as the place it leads to in this time
_EASING_S = 1.0
_GAIN_SD, _GAIN_S = 0.6, 1.0
_BURST_CHANCE = 0.25


class Imagination:
    """Counts are λ_c(place, heading) · g_c(speed) · slow noise, with Poisson events and bursts."""

    def __init__(self, steps: Steps, space: Space, config: LstmSettings) -> None:
        self._step_s, self._lags_s = config.step_ms / 1000, np.array(config.lags_s)
        self._grid = grid = StateGrid(space, bandwidth_cm=3.5, directionality=0.75, cutoff=3)
        self._points = points = steps.points
        velocities = np.gradient(points, self._step_s, axis=0)
        valid = np.isfinite(points + velocities).all(axis=1)
        for end in steps.ends:
            valid[end - 1 : end + 1] = False
        self._valid, self._rows = valid, np.flatnonzero(valid)
        self._velocities = velocities = np.nan_to_num(velocities)
        if len(self._rows) <= _NEIGHBOURS:
            raise ValueError("too few tracked steps")

        features = np.nan_to_num(np.hstack([points, _VELOCITY_S * velocities]))
        self._neighbours = self._rows[KDTree(features[valid]).query(features, _NEIGHBOURS)[1]]
        speeds = np.linalg.norm(velocities, axis=1)
        limits = np.quantile(speeds[valid], np.arange(1, _SPEED_CLASSES) / _SPEED_CLASSES)
        self._classes = limits.searchsorted(speeds)
        self._states = np.full(len(points), -1)
        self._states[valid] = grid.locate(points[valid], velocities[valid])
        self._fit_rates(steps.counts, np.random.default_rng(config.seed))

    def draw(self, count: int, length: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Counts (count, length, inputs) and targets (count, length, lags, dims)."""
        margin = int(self._lags_s.max() / self._step_s) + 1
        rows, path = self._splice(count, margin + length + 1, random)
        now = slice(margin, margin + length)
        points, velocities = path[:, now], self._velocities[rows[:, now]]
        dims = points.shape[2]
        states = self._grid.locate(points.reshape(-1, dims), velocities.reshape(-1, dims))
        states = np.where(states < 0, self._states[rows[:, now]].ravel(), states).reshape(
            count, length
        )

        rates = self._maps[random.integers(_MAPS, size=(count, 1)), states]
        rates *= self._speed_gains[self._classes[rows[:, now]]]
        sigma = _GAIN_S / self._step_s
        white = random.standard_normal(rates.shape, np.float32)
        noise = gaussian_filter1d(white, sigma, axis=1, mode="wrap", truncate=2.5)
        rates *= np.exp(_GAIN_SD * np.sqrt(2 * sigma * np.sqrt(np.pi)) * noise - _GAIN_SD**2 / 2)
        counts = random.poisson(rates * (1 - _BURST_CHANCE))
        fired = counts > 0
        counts[fired] += random.negative_binomial(counts[fired], 1 - _BURST_CHANCE)

        # Row i of the path is the middle of step i, so a step ends half a row later.
        whole, part = np.divmod(
            np.arange(margin, margin + length)[:, None] + 0.5 - self._lags_s / self._step_s, 1
        )
        before, after = path[:, whole.astype(int)], path[:, whole.astype(int) + 1]
        return counts.astype(np.float32), (before + part[..., None] * (after - before)).astype(
            np.float32
        )

    def _fit_rates(self, counts: Array, random: np.random.Generator) -> None:
        used = np.flatnonzero(self._states >= 0)
        if not len(used):
            raise ValueError("no position lies within the space")
        counts, states, classes = counts[used], self._states[used], self._classes[used]
        pieces = (used * self._step_s / _RESAMPLED_S).astype(int)
        shrinkage, maps = _SHRINKAGE_S / self._step_s, []

        def smoothed(weights: Array) -> Array:
            return self._grid.smoothed(np.bincount(states, weights, self._grid.size))

        for _ in range(_MAPS):
            weights = random.gamma(2, 0.5, pieces.max() + 1)[pieces]
            spikes = np.column_stack([smoothed(weights * each) for each in counts.T])
            maps.append(
                (spikes + shrinkage * counts.mean(axis=0))
                / (smoothed(weights)[:, None] + shrinkage)
            )
        self._maps = np.array(maps, np.float32)
        expected, member = self._maps.mean(axis=0)[states], np.eye(_SPEED_CLASSES)[classes].T
        self._speed_gains = ((member @ counts + 10) / (member @ expected + 10)).astype(np.float32)

    def _splice(self, count: int, length: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Follow the real path, now and then easing over to a like moment of it."""
        rows = np.empty((count, length), np.int64)
        path = np.empty((count, length, self._points.shape[1]))
        row, offset = random.choice(self._rows, count), np.zeros((count, path.shape[2]))
        for step in range(length):
            rows[:, step], path[:, step] = row, self._points[row] + offset
            # The row after a valid one always has a position, though it may be a dead end.
            row = row + 1
            leaving = ~self._valid[row] | (random.random(count) < _SPLICES_HZ * self._step_s)
            landing = np.where(
                leaving, self._neighbours[row, random.integers(_NEIGHBOURS, size=count)], row
            )
            offset = (offset + self._points[row] - self._points[landing]) * np.exp(
                -self._step_s / _EASING_S
            )
            row = landing
        return rows, path
