"""How each electrode group or unit is firing now, against what was learnt. Needs no tracker."""

import math

import numpy as np

from placeloop.core.messages import Array
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.likelihood import Likelihood
from placeloop.decoders.bayesian.state_filter import StateFilter
from placeloop.decoders.bayesian.tally import EXCESS, EXPECTED, FRESH_EXCESS, SPREAD, WEIGHT, look

_GAIN_S, _GAIN_PRIOR_SPIKES = 20.0, 25.0
_USUAL_GAIN = 1.2  # within this factor, a gain would only take up the errors of the maps
_MISSED_SPIKES = 20.0
_TRUST_S, _TRUST_PRIOR_NATS, _DISTRUSTED = 30.0, 20.0, 0.25
_FIT_SPIKES, _FIT_S, _LEAST_FIT_SPIKES, _AT_REST = 300.0, 120.0, 5.0, 0.07
_FIRST_LAPS_S = 20.0  # of running, in which a new map meets ground that it cannot know
_FITS, _TO_DOUBT, _TO_TRUST, _FALLEN = 0.2, 0.4, 0.6, 50.0


class Witnesses:
    """Each store has a gain G = (spikes seen + k) / (spikes expected + k) over the last 20 s, which
    scales its part of the no-spike term. A group that has missed 20 spikes in a row stops counting,
    until its next one.

    `fit` asks whether cells fire where the map says that the animal runs, as decoded just before:

        fit = Σ deviation (ln λ(a, decoded) - mean) / Σ deviation²

    The mean and standard deviation are of ln λ(a, x) over the places decoded in the last 40 s or so
    of running. Only cells that had been quiet count, since a decoder follows whatever fires. The
    fit is then 0 on a maze that has nothing to do with the map. Moments decoded as rest count a
    little, since a decoder that is lost explains everything as rest.

    A store whose own fit, over all its spikes, is far below that of all is muted, but still judged.
    """

    def __init__(self, model: EncodingModel, likelihood: Likelihood) -> None:
        self._model, self._likelihood = model, likelihood
        self._sums, self._expected = np.zeros((0, SPREAD + 1)), np.zeros(0)
        self._missed = np.zeros(0)  # expected of its group since that last fired
        self._silent: frozenset[int] = frozenset()

    def follow_model(self) -> None:
        model = self._model
        if more := len(model.rates) - len(self._sums):
            self._sums = np.pad(self._sums, [(0, more), (0, 0)])
            self._expected = np.pad(self._expected, (0, more))
            self._missed = np.pad(self._missed, (0, more))
        self._groups = np.array([group for group, _ in model.stores.keys[: len(model.rates)]], int)
        self._peers = np.unique(self._groups, return_inverse=True)[1]
        self._means_hz = model.rates[:, : model.grid.running] @ model.maps.running_shares
        self._heard = ~np.isin(self._groups, list(self._silent))
        self._sum_rates()

    def reset(self) -> None:
        self._sums[:] = self._expected[:] = self._missed[:] = 0
        self._fit, self._fall = np.zeros(3), np.zeros(3)
        self.fit: float | None = None
        self.fits, decoys = True, self._likelihood.tally.decoys
        spaced = (np.arange(len(decoys)) + 0.5) / len(decoys)
        decoys[:] = self._model.maps.running_shares.cumsum().searchsorted(spaced)
        self._sum_rates()

    def leave_out(self, groups: frozenset[int]) -> None:
        """Those known to be dead, whose silence would point to where they fire least."""
        if groups != self._silent:
            self._silent, self._heard = groups, ~np.isin(self._groups, list(groups))
            self._sum_rates()

    @property
    def unheard(self) -> list[int]:
        return np.flatnonzero(~self._heard | (self._missed > 3 * _MISSED_SPIKES)).tolist()

    def look(self, state_filter: StateFilter, seconds: float) -> None:
        """Take the filter's present belief as that of the last `seconds`."""
        model, tables, belief = self._model, state_filter.tables, state_filter.belief.moving
        gaits, rates = (tables.levels, tables.planes), (model.rates, model.speed_gains)
        look(self._likelihood.tally, belief, *gaits, *rates, seconds, _AT_REST)

    def judge(self, seconds: float) -> None:
        """Take in the tally of the last `seconds`."""
        tally, sums = self._likelihood.tally, self._sums
        fresh = tally.sums[:, FRESH_EXCESS:EXPECTED].sum(axis=0)
        if self._model.learnt_s >= _FIRST_LAPS_S or not self._model.config.learn:
            self._judge_fit(fresh, seconds)

        seen, expected = tally.sums[:, WEIGHT], tally.sums[:, EXPECTED]
        self._missed += np.bincount(self._peers, expected)[self._peers]
        self._missed *= np.bincount(self._peers, seen)[self._peers] == 0
        # A dead spell says nothing of the gain with which a group comes back.
        self._expected += expected * (self._heard & (self._missed < _MISSED_SPIKES))
        sums += tally.sums[:, : SPREAD + 1]
        tally.sums[:] = 0
        sums[:, WEIGHT] *= math.exp(-seconds / _GAIN_S)
        self._expected *= math.exp(-seconds / _GAIN_S)
        sums[:, EXCESS:] *= math.exp(-seconds / _TRUST_S)
        prior = _TRUST_PRIOR_NATS
        overall = sums[:, EXCESS].sum() / (sums[:, SPREAD].sum() + prior)
        own = (sums[:, EXCESS] + prior * overall) / (sums[:, SPREAD] + prior)
        tally.muted[:] = (own < _DISTRUSTED * overall) & (overall > _FITS)
        self._sum_rates()

    def _judge_fit(self, fresh: Array, seconds: float) -> None:
        """Real fits dip for a minute at a time, so its memory is long, until a lasting fall."""
        # A poor fit also fades with time, or an hour of sleep would outweigh the next laps.
        age = fresh[2] / _FIT_SPIKES + (not self.fits) * seconds / _FIT_S
        self._fit = self._fit * math.exp(-age) + fresh
        # The spikes since it was last at half of its level, as in Page's test (1954).
        self._fall += fresh
        half = (self.fit or 0) / 2
        if (shortfall := half * self._fall[1] - self._fall[0]) <= 0:
            self._fall[:] = 0
        elif shortfall * self._fall[2] > _FALLEN * self._fall[1] > 0:
            self._fit, self._fall = self._fall, np.zeros(3)
        excess, spread, spikes = self._fit.tolist()
        if spikes > _LEAST_FIT_SPIKES and spread > 0:
            self.fit = excess / spread
            margin = (-_TO_DOUBT if self.fits else _TO_TRUST) / math.sqrt(spikes)
            self.fits = self.fit > _FITS + margin

    def _sum_rates(self) -> None:
        model, prior = self._model, _GAIN_PRIOR_SPIKES
        gains = (self._sums[:, WEIGHT] + prior) / (self._expected + prior)
        gains /= gains.clip(1 / _USUAL_GAIN, _USUAL_GAIN)
        gains *= np.maximum(1 - (self._missed / _MISSED_SPIKES) ** 2, 0)
        gains *= self._heard & ~self._likelihood.tally.muted
        self.mean_hz = float(self._means_hz @ self._heard)
        self.rates = (model.speed_gains * gains[:, None].astype(np.float32)).T @ model.rates
