"""From a step's spikes to a posterior: each step alone, or through the state filter."""

import math
from typing import Any

import numpy as np

from placeloop.core.messages import Array
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.likelihood import Likelihood
from placeloop.decoders.bayesian.smoothing import History
from placeloop.decoders.bayesian.state_filter import Evidence, StateFilter
from placeloop.decoders.bayesian.witnesses import Witnesses
from placeloop.decoders.decoder import Step

_LEAST_LOG_LIKELIHOOD = -40.0
_LOOK_S, _JUDGE_S = 0.1, 1.0
_NO_DATA_S, _NO_DATA_SPIKES = 0.5, 30.0


class Inference:
    """`step` gives weights over bins, and other fields of the estimate."""

    def __init__(self, model: EncodingModel, exact: bool) -> None:
        self.model, self.step_s = model, model.config.step_ms / 1000
        self.likelihood = Likelihood(model, exact)
        self.witnesses = Witnesses(model, self.likelihood)
        self.last_recognised = -math.inf

    def follow_model(self) -> None:
        self.likelihood.follow_model()
        self.witnesses.follow_model()

    def restart(self) -> None:
        self.likelihood.reset()
        self.witnesses.reset()
        self.reset()

    def reset(self) -> None:
        self.last_recognised = -math.inf

    def prepare(self) -> None:
        """Do what the next step would begin with."""

    def step(self, step: Step) -> tuple[Array, dict[str, Any]]:
        self.prepare()
        self.witnesses.leave_out(step.silent)
        if self.likelihood.weigh(step.spikes):
            self.last_recognised = step.time
        return self._infer(step, self.step_s - step.hidden_s)

    def _infer(self, step: Step, seconds: float) -> tuple[Array, dict[str, Any]]:
        raise NotImplementedError


class Independent(Inference):
    """The method of Kloosterman et al. (2014): Bayes' rule with a flat prior, in each step."""

    def __init__(self, model: EncodingModel) -> None:
        super().__init__(model, exact=True)

    def _infer(self, step: Step, seconds: float) -> tuple[Array, dict[str, Any]]:
        grid = self.model.grid
        logs = (self.likelihood.by_state - seconds * self.witnesses.rates[0])[: grid.running]
        allowed = self.model.prior[: grid.running] > 0
        logs = self._combined(logs, allowed) * self.model.config.likelihood_weight
        logs = (logs - logs.max(where=allowed, initial=-3e38)).clip(_LEAST_LOG_LIKELIHOOD, 0)
        posterior = (np.exp(logs) * allowed).reshape(grid.headings, -1).sum(axis=0)
        return posterior, {"position": tuple(grid.space.centers[posterior.argmax()].tolist())}

    def _combined(self, logs: Array, allowed: Array) -> Array:
        return logs


class Filtered(Inference):
    """A silence that neurons cannot explain is missing data, and no evidence of place."""

    def __init__(self, model: EncodingModel) -> None:
        super().__init__(model, exact=False)
        self.filter = StateFilter(model)
        self.history: History | None = None

    def follow_model(self) -> None:
        super().follow_model()
        self.filter.follow_model()

    def reset(self) -> None:
        super().reset()
        self.filter.reset()
        self._unlooked_s = self._unjudged_s = 0.0
        self._began = math.inf
        self.likelihood.tally.lose_sight()

    def prepare(self) -> None:
        if self._unlooked_s >= _LOOK_S - 1e-9:
            self.witnesses.look(self.filter, self._unlooked_s)
            self._unjudged_s, self._unlooked_s = self._unjudged_s + self._unlooked_s, 0.0
            if self._unjudged_s >= _JUDGE_S - 1e-9:
                self.witnesses.judge(self._unjudged_s)
                self._unjudged_s = 0.0

    def _infer(self, step: Step, seconds: float) -> tuple[Array, dict[str, Any]]:
        likelihood, witnesses = self.likelihood, self.witnesses
        is_first, self._began = self._began == math.inf, min(self._began, step.time)
        silence_s = step.time - max(self.last_recognised, self._began)
        lost = silence_s > _NO_DATA_S and silence_s * witnesses.mean_hz > _NO_DATA_SPIKES
        seconds *= not lost
        self._unlooked_s += seconds
        if lost:
            likelihood.tally.lose_sight()
        evidence = Evidence(
            likelihood.by_state, likelihood.by_speed, witnesses.rates, seconds, lost
        )
        posterior, jumping = self.filter.step(evidence)
        if self.history:
            self.history.add(self.filter.belief, evidence, is_first)
        fit = {"map_fit": witnesses.fit, "fits_map": witnesses.fits}
        return posterior, {"jump_probability": jumping, **fit}
