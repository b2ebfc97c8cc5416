"""One step of Bayesian decoding, and one lesson of learning."""

import math
from typing import Any

import numpy as np

from placeloop.core.learnt import Learnt
from placeloop.core.messages import Array, Estimate, Spikes
from placeloop.decoders.bayesian import saving
from placeloop.decoders.bayesian._kernels import to_likelihood
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.settings import BayesianSettings
from placeloop.decoders.bayesian.state_filter import StateFilter
from placeloop.decoders.decoder import (
    MAX_SILENCE_S,
    SLICE_S,
    Context,
    Decoder,
    Knowledge,
    Lesson,
    Step,
)

_PASSING_S = 1e-5  # enough to count as visited, and too little to change a rate


class PoissonDecoder(Decoder):
    """Bayes' rule on an encoding model, in independent steps or through the state filter.

    The likelihood is raised to the power `likelihood_weight`. Real spikes come in bursts, so
    they say less than as many Poisson spikes would.
    """

    Settings = BayesianSettings
    settings: BayesianSettings

    def __init__(self, settings: BayesianSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.model = model = EncodingModel(self.space, settings)
        if context.learnt:
            saving.restore(model, context.learnt)
        self._filter = StateFilter(model) if settings.filter == "state" else None
        self._likelihood = np.zeros(model.grid.size, np.float32)
        self._last_recognised = -math.inf

    def learn(self, lesson: Lesson) -> None:
        model, seen = self.model, lesson.seconds > 0
        states = model.grid.with_headings(lesson.bins, lesson.positions, lesson.velocities)
        speeds = np.linalg.norm(lesson.velocities, axis=1)
        if not seen.all():
            # A trigger may blank the same place on every lap; it must not become a wall.
            model.learn(states[~seen], _PASSING_S, speeds[:0])
        model.learn(states[seen], SLICE_S, speeds[seen])
        model.learn_spikes(lesson.spikes, states[lesson.spike_rows])
        self.follow_model()

    def follow_model(self) -> None:
        """Put what the model has just learnt to use."""
        self.model.refresh()
        if self._filter is not None:
            self._filter.follow_model()

    def save(self) -> Learnt | None:
        return saving.contents(self.model) if self.model.stores else None

    def knowledge(self) -> Knowledge:
        groups = {group for group, _ in self.model.stores}
        return Knowledge(self.model.learnt_s, float(self.model.visited.mean()), groups)

    def reset(self) -> None:
        if self._filter is not None:
            self._filter.reset()

    def warm_up(self) -> None:
        """A scratch decoder learns and decodes one spike, which compiles every kernel."""
        scratch = type(self)(self.settings.model_copy(update={"cells": None}), Context(self.space))
        spikes, at, row = Spikes.of([0.0], marks=[[80.0]]), self.space.centers[:1], np.zeros(1, int)
        scratch.learn(Lesson(spikes.times, at, at, row, np.full(1, SLICE_S), spikes, row))
        scratch.step(Step(0.0, spikes))

    def step(self, step: Step) -> Estimate:
        self.model.leave_out(step.silent)
        if self.model.log_likelihood(step.spikes, self.step_s - step.hidden_s, self._likelihood):
            self._last_recognised = step.time
        posterior, fields = self._infer(self._likelihood)
        trained = (
            self.model.learnt_s > self.settings.min_learnt_s
            and step.time - self._last_recognised <= MAX_SILENCE_S
        )
        return self.estimate(step, posterior, trained, **fields)

    def _infer(self, log_likelihood: Array) -> tuple[Array, dict[str, Any]]:
        """The posterior, and other fields of the estimate. Overwrites its argument."""
        likelihood = log_likelihood
        to_likelihood(likelihood, self.settings.likelihood_weight, self.model.prior)
        if self._filter is not None:
            posterior, jumping = self._filter.step(likelihood)
            return posterior, {"jump_probability": jumping}
        posterior = likelihood.reshape(self.model.grid.headings, -1).sum(axis=0)
        posterior /= posterior.sum()
        return posterior, {"position": tuple(self.space.centers[posterior.argmax()].tolist())}
