"""Endless simulated training data, made from the training fold alone.

Twenty minutes of running is far too little for a network: it learns the session by heart. So
new paths are spliced from the real ones, and spikes are drawn along them from the tuning.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from placeloop.for_training import Array, LstmSettings
from placeloop_training.lstm.examples import Steps
from placeloop_training.lstm.tuning import Tuning

_MAPS = 8  # each from a resampling of the session, so that no map's noise is learnt
_RESAMPLED_S = 10.0
_NEIGHBOURS = 16
_SPLICES_HZ = 0.75
_VELOCITY_S = 0.5  # a velocity differs as much as the place it leads to in this time
_EASING_S = 1.0
_GAIN_SD, _GAIN_S = 0.4, 1.0
_LASTING_GAIN_SD = 0.4  # cells drift, so the test's rates are not those of training
_BURST_CHANCE = 0.25
_HARMED, _MOST_LOST = 0.3, 0.4  # the share of sequences that lose inputs or drift, and of inputs


class Imagination:
    """Counts are each input's tuning times slow noise, with Poisson events and bursts."""

    def __init__(self, steps: Steps, config: LstmSettings, drifts: Sequence[Any]) -> None:
        self._drifts = drifts
        self._step_s, self._lags_s = config.step_ms / 1000, np.array(config.lags_s)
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
        self._tuning = Tuning(points[valid], velocities[valid], steps.counts[valid])
        pieces = (self._rows * self._step_s / _RESAMPLED_S).astype(int)
        random = np.random.default_rng(config.seed)
        weights = random.gamma(2, 0.5, (_MAPS, pieces.max() + 1))[:, pieces]
        self._maps = np.array([self._tuning.fit(each, random) for each in weights])

    def draw(self, count: int, length: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Counts (count, length, inputs) and targets (count, length, lags, dims)."""
        margin = int(self._lags_s.max() / self._step_s) + 1
        rows, path = self._splice(count, margin + length + 1, random)
        now = slice(margin, margin + length)
        maps = self._maps[random.integers(_MAPS, size=count)]
        rates = self._tuning.expected(maps, path[:, now], self._velocities[rows[:, now]])
        sigma = _GAIN_S / self._step_s
        white = random.standard_normal(rates.shape, np.float32)
        noise = gaussian_filter1d(white, sigma, axis=1, mode="wrap", truncate=2.5)
        rates *= np.exp(_GAIN_SD * np.sqrt(2 * sigma * np.sqrt(np.pi)) * noise - _GAIN_SD**2 / 2)
        lasting = random.standard_normal((count, 1, rates.shape[2]), np.float32)
        rates *= np.exp(_LASTING_GAIN_SD * lasting - _LASTING_GAIN_SD**2 / 2)
        for each in rates[: round(_HARMED * count)]:
            each *= random.random(each.shape[1]) > random.uniform(0, _MOST_LOST)
            if self._drifts:
                each[:] = each @ self._drifts[int(random.integers(len(self._drifts)))]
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
