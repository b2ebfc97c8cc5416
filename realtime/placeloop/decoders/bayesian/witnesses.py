"""How each electrode group or unit is firing now, against what was learnt. Needs no tracker."""

import math

import numpy as np

from placeloop.core.messages import Array
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.likelihood import NEWS, SCORE, WEIGHT, Likelihood

_GAIN_S, _GAIN_PRIOR_SPIKES = 20.0, 10.0
_TRUST_S, _DISTRUST_NATS, _DISTRUST_SPIKES, _MOST_MUTED = 30.0, -0.3, 10.0, 0.6
_FIT_S, _FIT_SPIKES = 30.0, 20.0


class Witnesses:
    """Each store has a gain G = (spikes seen + k) / (spikes expected + k) over the last 20 s, which
    scales its part of the no-spike term. One that falls silent so stops counting, and comes back.

    A spike's *agreement* is ln P(its mark | the place decoded before it) / P(its mark). The mean is
    above 0 where the map predicts firing, and below where it does not. That of all stores is
    `fit_bits`. A store whose own mean is well below 0 is muted, but still judged.
    """

    def __init__(self, model: EncodingModel, likelihood: Likelihood) -> None:
        self._model, self._likelihood = model, likelihood
        self._sums, self._expected = np.zeros((0, 3)), np.zeros(0)
        self._silent: frozenset[int] = frozenset()
        self.fit_bits: float | None = None
        self._fit = np.zeros(2)

    def follow_model(self) -> None:
        model = self._model
        if more := len(model.rates) - len(self._sums):
            self._sums = np.pad(self._sums, [(0, more), (0, 0)])
            self._expected = np.pad(self._expected, (0, more))
        self._groups = np.array([group for group, _ in model.stores.keys[: len(model.rates)]], int)
        exposure = 1 / model.maps.per_second[: model.grid.running]
        self._means_hz = model.rates[:, : len(exposure)] @ exposure / exposure.sum()
        self._total_hz = model.rates.sum(axis=0) + np.float32(1e-3)
        self._heard = ~np.isin(self._groups, list(self._silent))
        self._sum_rates()

    def reset(self) -> None:
        self._sums[:] = self._expected[:] = self._fit[:] = 0
        self.fit_bits = None
        self._sum_rates()

    def leave_out(self, groups: frozenset[int]) -> None:
        """Those known to be dead, whose silence would point to where they fire least."""
        if groups != self._silent:
            self._silent, self._heard = groups, ~np.isin(self._groups, list(groups))
            self._sum_rates()

    @property
    def unheard(self) -> list[int]:
        return np.flatnonzero(~self._heard).tolist()

    def look(self, gaits: Array, bins: Array, seconds: float) -> None:
        """Take states drawn from the posterior, which stand for the last `seconds`."""
        model, tally = self._model, self._likelihood.tally
        states = model.planes[gaits] * model.grid.bins + bins
        gains = model.speed_gains[:, model.movement.gaits.levels[gaits]]
        rates_hz = np.einsum("ij,ij->i", model.rates[:, states], gains) / len(states)
        self._expected += rates_hz * self._heard * seconds
        tally.probes[:] = states
        tally.probe_weights[:] = (self._means_hz.sum() + 1e-3) / len(states) / self._total_hz[states]

    def judge(self, seconds: float) -> None:
        """Take in the tally of the last `seconds`."""
        tally, sums = self._likelihood.tally, self._sums
        fresh = tally.sums[:, (NEWS, SCORE)].sum(axis=0)
        self._fit = self._fit * math.exp(-seconds / _FIT_S) + fresh
        news, score = self._fit.tolist()
        self.fit_bits = score / news / math.log(2) if news > _FIT_SPIKES else None

        sums += tally.sums
        tally.sums[:] = 0
        sums[:, WEIGHT] *= math.exp(-seconds / _GAIN_S)
        self._expected *= math.exp(-seconds / _GAIN_S)
        sums[:, NEWS:] *= math.exp(-seconds / _TRUST_S)
        agreement = sums[:, SCORE] / (sums[:, NEWS] + _DISTRUST_SPIKES)
        tally.muted[:] = agreement < _DISTRUST_NATS
        if tally.muted.any():
            # Where most disagree, as in sleep or on another maze, no group is to blame.
            if sums[tally.muted, NEWS].sum() > _MOST_MUTED * sums[:, NEWS].sum():
                tally.muted[:] = False
        self._sum_rates()

    def _sum_rates(self) -> None:
        model, prior = self._model, _GAIN_PRIOR_SPIKES
        gains = (self._sums[:, WEIGHT] + prior) / (self._expected + prior)
        gains *= self._heard & ~self._likelihood.tally.muted
        self.mean_hz = float(gains @ self._means_hz)
        self.rates = (model.speed_gains * gains[:, None].astype(np.float32)).T @ model.rates
