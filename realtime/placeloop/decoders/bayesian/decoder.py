"""One step of decoding: spikes in, estimate out."""

import math
from typing import Any, Protocol, runtime_checkable

import numpy as np

from placeloop.core.messages import Array, Block, Estimate, Features, Spikes
from placeloop.decoders.bayesian._kernels import credible_region, to_likelihood
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.state_filter import StateFilter
from placeloop.spaces import Space

CREDIBLE_MASS = 0.9
# A model that recognises no spike for this long does not describe the stream it is given.
MAX_SILENCE_S = 2.0
SETTLE_S = 2.0  # a network's fresh state has seen too little to be acted on


class Decoder(Protocol):
    name: str
    step_s: float

    def step(self, time: float, spikes: Spikes, hidden_s: float) -> Estimate | None:
        """Decode the step that ends at `time`, of which `hidden_s` seconds were not observed.

        None means that the estimate will be pushed to the engine when it is ready.
        """

    def reset(self) -> None:
        """Forget where the animal was."""


@runtime_checkable
class SignalDecoder(Decoder, Protocol):
    def push(self, block: Block) -> None:
        """Take continuous signal, which may reach beyond the next step."""


class Stage(Protocol):
    def push(self, block: Block) -> list[Features]:
        """The features that this block completes."""


def estimate_from(posterior: Array, space: Space, **fields: Any) -> Estimate:
    """An estimate with the credible region of its posterior. `fields` are all its others."""
    level, bins = credible_region(posterior, CREDIBLE_MASS)
    return Estimate(
        posterior=posterior, credible_level=level, credible_size=bins * space.bin_size, **fields
    )


class PoissonDecoder:
    """Bayes' rule on an encoding model, in independent steps or through the state filter.

    The likelihood is raised to the power `likelihood_weight`. Real spikes come in bursts, so
    they say less than as many Poisson spikes would.
    """

    def __init__(self, model: EncodingModel) -> None:
        self.model = model
        self.config = config = model.config
        self.name, self.lag_s = config.name, 0.0
        self.step_s = config.step_ms / 1000
        self._filter = StateFilter(model) if config.filter == "state" else None
        self._likelihood = np.zeros(model.grid.size, np.float32)
        self._last_recognised = -math.inf

    def follow_model(self) -> None:
        """Put what the model has just learnt to use."""
        self.model.refresh()
        if self._filter is not None:
            self._filter.follow_model()

    def reset(self) -> None:
        if self._filter is not None:
            self._filter.reset()

    def step(self, time: float, spikes: Spikes, hidden_s: float) -> Estimate:
        model, space = self.model, self.model.grid.space
        if model.log_likelihood(spikes, self.step_s - hidden_s, self._likelihood):
            self._last_recognised = time
        posterior, position, jumping = self._infer(self._likelihood)
        trained = (
            model.learnt_s > self.config.min_learnt_s
            and time - self._last_recognised <= MAX_SILENCE_S
        )
        return estimate_from(
            posterior,
            space,
            time=time,
            decoder=self.name,
            position=position,
            jump_probability=jumping,
            spikes=len(spikes),
            trained=trained,
            blanked=hidden_s > 0,
            lag_s=self.lag_s,
        )

    def _infer(self, log_likelihood: Array) -> tuple[Array, tuple[float, ...], float]:
        """The posterior, the position and the probability of jumping. Overwrites its argument."""
        grid, likelihood = self.model.grid, log_likelihood
        to_likelihood(likelihood, self.config.likelihood_weight, self.model.prior)
        if self._filter is not None:
            posterior, jumping = self._filter.step(likelihood)
            return posterior, grid.space.median(posterior), jumping
        posterior = likelihood.reshape(grid.headings, -1).sum(axis=0)
        posterior /= posterior.sum()
        return posterior, tuple(grid.space.centers[posterior.argmax()].tolist()), 0.0
