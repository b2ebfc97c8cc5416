"""One posterior from those of several decoders."""

from collections.abc import Mapping, Sequence

import numpy as np

from placeloop.core.messages import Array, Estimate, Spikes
from placeloop.decoders.bayesian.decoder import estimate_from
from placeloop.decoders.fusion.settings import FusionConfig
from placeloop.spaces import Space

_FLOOR = 0.01  # spread evenly over the bins, so that no member can rule a place out


def evidence(posteriors: Array) -> Array:
    return np.log(posteriors + np.float32(_FLOOR / posteriors.shape[-1]))


def pooled(evidences: Array, weights: Sequence[float] | Array) -> Array:
    """The logarithmic pool, p ∝ Π_k (p_k + floor)^w_k, from evidence of (..., members, bins)."""
    logs = np.asarray(weights, np.float32) @ evidences
    posterior = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return posterior / posterior.sum(axis=-1, keepdims=True)


class FusionDecoder:
    """Pools each member's newest estimate, as often as the fastest gives one.

    It is in doubt whenever a member is.
    """

    def __init__(self, config: FusionConfig, space: Space, step_s: float) -> None:
        self.config, self.name, self.step_s, self._space = config, config.name, step_s, space
        self._latest: Mapping[str, Estimate] = {}

    def follow(self, latest: Mapping[str, Estimate]) -> None:
        self._latest = latest

    def reset(self) -> None:
        """It has no state of its own."""

    def step(self, time: float, spikes: Spikes, hidden_s: float) -> Estimate | None:
        weights = self.config.weights
        if not weights.keys() <= self._latest.keys():
            return None
        members = [self._latest[name] for name in weights]
        posterior = pooled(
            evidence(np.array([each.posterior for each in members])), list(weights.values())
        )
        return estimate_from(
            posterior,
            self._space,
            time=time,
            decoder=self.name,
            position=self._space.median(posterior),
            jump_probability=max(each.jump_probability for each in members),
            spikes=len(spikes),
            trained=all(each.trained for each in members),
            blanked=any(each.blanked for each in members),
            lag_s=members[0].lag_s,
            behind=any(each.behind for each in members),
        )
