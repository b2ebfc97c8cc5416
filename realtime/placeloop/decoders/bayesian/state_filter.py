"""The causal filter over place, heading and mode."""

import math

import numpy as np
from scipy import sparse

from placeloop.core.messages import Array
from placeloop.decoders.bayesian._kernels import add_product, update_modes
from placeloop.decoders.bayesian.diagonals import Diagonals, as_diagonals
from placeloop.decoders.bayesian.encoding import EncodingModel

_WALK_CM = 5.0  # without headings, running at v looks like diffusion at v times this


class StateFilter:
    """p_t ∝ L_t · T p_(t-1), with two modes.

    While *moving*, the place follows dp/dt = (v A + D Δ + r R) p. A carries it along its heading
    at the animal's running speed v (cm/s), Δ is the Laplacian with diffusion D (cm²/s), and R
    turns the heading at r per second. Each move is then weighted by the prior of where it leads,
    T[j, i] ∝ prior[j] T₀[j, i], so the place keeps to the animal's paths and off the walls.

    While *jumping*, as in replay, each step draws the place afresh from the prior. Jumping starts
    at `jump_rate_hz` and lasts `jump_duration_s` on average.
    """

    def __init__(self, model: EncodingModel) -> None:
        self._model = model
        config, grid = model.config, model.grid
        self._step_s = config.step_ms / 1000
        self._enter = -math.expm1(-self._step_s * config.jump_rate_hz)
        self._leave = -math.expm1(-self._step_s / config.jump_duration_s)

        spread = grid.space.neighbours() / grid.space.bin_cm**2
        wander = sparse.kron(sparse.eye_array(grid.headings), spread) * config.diffusion_cm2_s
        if grid.headings > 1:
            turn = np.roll(np.eye(grid.headings), 1, axis=0)
            # The heading diffuses, so finer headings are left sooner.
            rate = config.turn_rate_hz * (grid.headings / 4) ** 2 / 2
            wander = wander + sparse.kron((turn + turn.T) * rate, sparse.eye_array(grid.bins))
        advance = grid.space.advance() if grid.headings > 1 else spread * _WALK_CM
        self._outflows = [float(rates.sum(axis=0).max()) for rates in (advance, wander)]
        generators = [rates - sparse.diags_array(rates.sum(axis=0)) for rates in (advance, wander)]
        self._forward = [as_diagonals(generator) for generator in generators]
        self._backward = [as_diagonals(generator.T) for generator in generators]

        self._moving, self._jumping, self._scratch = np.zeros((3, grid.size), np.float32)
        self.follow_model()
        self.reset()

    def follow_model(self) -> None:
        """Take up the model's present speed and prior."""
        model = self._model
        # Euler steps, short enough that no state loses more than it holds.
        fastest = model.speed_cm_s * self._outflows[0] + self._outflows[1]
        self._substeps = int(self._step_s * fastest / 0.8) + 1
        seconds = self._step_s / self._substeps
        self._scales = (seconds * model.speed_cm_s, seconds)
        totals = model.prior.copy()
        self._add_flows(self._backward, model.prior, totals)
        self._normaliser = 1 / np.maximum(totals, np.float32(1e-12))

    def reset(self) -> None:
        self._moving[:] = self._model.prior
        self._jumping[:] = 0

    def step(self, likelihood: Array) -> tuple[Array, float]:
        """The posterior over bins, and the probability of the jumping mode."""
        moving, prior = self._moving, self._model.prior
        for _ in range(self._substeps):
            moving *= self._normaliser
            self._scratch[:] = moving
            self._add_flows(self._forward, self._scratch, moving)
            moving *= prior
        posterior = np.empty(self._model.grid.bins, np.float32)
        jumping = update_modes(
            moving, self._jumping, likelihood, prior, self._enter, self._leave, posterior
        )
        return posterior, jumping

    def _add_flows(self, generators: list[Diagonals], source: Array, out: Array) -> None:
        for generator, scale in zip(generators, self._scales, strict=True):
            add_product(*generator, scale, source, out)
