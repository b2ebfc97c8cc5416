"""The filter over place, gait and mode, and its step backward for smoothing."""

import math
from typing import Any, NamedTuple

import numpy as np

from placeloop.core.compiled import boxed, exp32, f32, greatest, kernel, lean_kernel
from placeloop.core.messages import Array
from placeloop.decoders.bayesian.dynamics import Dynamics, carry, dynamics_of
from placeloop.decoders.bayesian.encoding import EncodingModel

# Floors far below anything that matters. Their product is still a normal float32.
_LEAST_LOG_LIKELIHOOD = -36.0
_LEAST_PRIOR = 1e-16
_LONGEST_ROUND_S = 0.05
_LOST_HZ = 0.5


class Tables(NamedTuple):
    levels: Array  # of each gait
    planes: Array
    allowed: Array  # 1 for the bins that have been visited
    shares: Array  # (gaits, bins): the prior of each gait, given the bin
    anywhere: Array  # (bins,): the prior of each bin, for jumping
    rounds: int  # of the dynamics in a step; the spikes are taken in half way
    weight: float
    leave: float


class Belief(NamedTuple):
    moving: Array  # (gaits * bins,)
    jumping: Array  # (bins,)
    likelihood: Array  # of the last step, like `moving`


class StateFilter:
    """p_t ∝ L_t^β · T p_(t-1), with two modes.

    While *moving*, T is the animal's own `Dynamics`. While *jumping*, as in replay, each step draws
    the place afresh from the prior. Jumping starts at `jump_rate_hz`, and lasts `jump_duration_s`
    on average. β is `likelihood_weight`.
    """

    def __init__(self, model: EncodingModel) -> None:
        self._model, self._step_s = model, model.config.step_ms / 1000
        self._enter = -math.expm1(-self._step_s * model.config.jump_rate_hz)
        moving, likelihood, self._spare = np.zeros((3, model.movement.seconds.size), np.float32)
        self.belief = Belief(moving, np.zeros(model.grid.bins, np.float32), likelihood)

    def follow_model(self) -> None:
        model, bins = self._model, self._model.grid.bins
        rounds = math.ceil(self._step_s / _LONGEST_ROUND_S - 1e-9)
        self.dynamics = dynamics_of(model, self._step_s / rounds)
        levels, planes = model.movement.gaits.levels, model.planes
        prior = model.prior.reshape(-1, bins)[planes]
        by_level = np.bincount(levels, prior.sum(axis=1))
        prior *= (model.movement.shares() / by_level)[levels, None]
        anywhere, running = prior.sum(axis=0), prior[1:].sum(axis=0)
        self._prior = prior.ravel()
        self.tables = Tables(
            levels,
            planes,
            (anywhere > 0).astype(np.float32),
            prior / np.maximum(anywhere, np.float32(1e-20)),
            running / running.sum(),
            rounds,
            model.config.likelihood_weight,
            -math.expm1(-self._step_s / model.config.jump_duration_s),
        )
        self._box = boxed((self.dynamics, self.tables, self.belief, self._spare))

    def reset(self) -> None:
        self.belief.moving[:] = self._prior
        self.belief.jumping[:] = 0

    def step(
        self, by_state: Array, by_speed: Array, rates: Array, seconds: float, lost: bool
    ) -> tuple[Array, float]:
        """The posterior over bins, and the probability of the jumping mode.

        `rates` is λ(x) at each level of speed. While `lost`, the animal may turn up anywhere.
        """
        self.entering = max(self._enter, -math.expm1(-self._step_s * _LOST_HZ) * lost)
        return _step(self._box, by_state, by_speed, rates, seconds, self.entering)


@kernel
def _step(
    box: Any, by_state: Array, by_speed: Array, rates: Array, seconds: float, enter: float
) -> tuple[Array, float]:
    dynamics, tables, belief, spare = box.value
    posterior = np.empty_like(belief.jumping)
    _fill_likelihood(tables, by_state, by_speed, rates, seconds, belief.likelihood)
    return posterior, _forward(dynamics, tables, belief, spare, enter, posterior)


@lean_kernel
def _fill_likelihood(
    tables: Tables, by_state: Array, by_speed: Array, rates: Array, seconds: float, out: Array
) -> None:
    """L^β, scaled to a peak of 1 among the bins that are allowed."""
    allowed, weight, elapsed = tables.allowed, f32(tables.weight), f32(seconds)
    bins = len(allowed)
    for gait in range(len(tables.levels)):
        level, first = tables.levels[gait], tables.planes[gait] * bins
        spikes, quiet, logs = by_state[first:], rates[level, first:], out[gait * bins :]
        at_speed = by_speed[level]
        for place in range(bins):
            value = weight * (spikes[place] + at_speed - elapsed * quiet[place])
            logs[place] = value if allowed[place] > 0 else f32(-1e30)
    peak = greatest(out)
    for state in range(len(out)):
        value = exp32(max(out[state] - peak, f32(_LEAST_LOG_LIKELIHOOD)))
        out[state] = value if out[state] > f32(-1e29) else f32(0)


@lean_kernel
def _forward(
    dynamics: Dynamics,
    tables: Tables,
    belief: Belief,
    spare: Array,
    enter: float,
    posterior: Array,
) -> float:
    moving, jumping, bins = belief.moving, belief.jumping, len(posterior)
    for _ in range((tables.rounds + 1) // 2):
        carry(dynamics, moving, spare, False)
    was_jumping = total = jumped = f32(0)
    for place in range(bins):
        was_jumping += jumping[place]
        posterior[place] = 0
    stay, leave = f32(1 - enter), f32(tables.leave)
    for gait in range(len(tables.levels)):
        plane, likelihood = moving[gait * bins :], belief.likelihood[gait * bins :]
        shares = tables.shares[gait]
        for place in range(bins):
            prior = stay * plane[place] + leave * jumping[place] * shares[place]
            plane[place] = max(prior, f32(_LEAST_PRIOR)) * likelihood[place]
            total += plane[place]
        if gait:  # what is replayed is running
            for place in range(bins):
                posterior[place] += shares[place] * likelihood[place]
    leap = f32(enter) * max(f32(1) - was_jumping, f32(0)) + (f32(1) - leave) * was_jumping
    for place in range(bins):
        running = max(f32(1) - tables.shares[0, place], f32(1e-6))
        jumping[place] = leap * tables.anywhere[place] * posterior[place] / running
        jumped += jumping[place]
    scale = f32(1) / (total + jumped)
    for state in range(len(moving)):
        value = moving[state] * scale
        moving[state] = value if value > f32(1e-24) else f32(0)
    for _ in range(tables.rounds // 2):
        carry(dynamics, moving, spare, False)
    for place in range(bins):
        value = jumping[place] * scale
        posterior[place] = jumping[place] = value if value > f32(1e-24) else f32(0)
    for gait in range(len(tables.levels)):
        plane = moving[gait * bins :]
        for place in range(bins):
            posterior[place] += plane[place]
    return float(jumped * scale)


@kernel
def step_back(
    dynamics: Dynamics, tables: Tables, belief: Belief, enter: float, future: Belief
) -> tuple[Array, float]:
    """A step's posterior given all later spikes too, and its probability of jumping.

    `future` holds the likelihood of those spikes given each state, and is moved a step earlier.
    """
    bins, later, spare = len(belief.jumping), future.moving, future.likelihood
    posterior = belief.jumping * future.jumping
    jumped = posterior.sum()
    for gait in range(len(tables.levels)):
        plane, ahead = belief.moving[gait * bins :], later[gait * bins :]
        for place in range(bins):
            posterior[place] += plane[place] * ahead[place]
    total = posterior.sum()

    for _ in range(tables.rounds // 2):
        carry(dynamics, later, spare, True)
    landing, seen = np.zeros(bins, np.float32), np.zeros(bins, np.float32)
    for gait in range(len(tables.levels)):
        ahead, likelihood = later[gait * bins :], belief.likelihood[gait * bins :]
        shares, runs = tables.shares[gait], f32(gait > 0)
        for place in range(bins):
            ahead[place] *= likelihood[place]
            landing[place] += shares[place] * ahead[place]
            seen[place] += runs * shares[place] * likelihood[place]
    running = np.maximum(f32(1) - tables.shares[0], f32(1e-6))
    leap = (tables.anywhere * seen / running * future.jumping).sum()
    for _ in range((tables.rounds + 1) // 2):
        carry(dynamics, later, spare, True)
    peak = leap
    for state in range(len(later)):
        peak = max(peak, later[state])
    stay, scale = f32(1 - enter), f32(1) / max(peak, f32(1e-35))
    for state in range(len(later)):
        later[state] = max((stay * later[state] + f32(enter) * leap) * scale, f32(1e-12))
    for place in range(bins):
        value = tables.leave * landing[place] + (1 - tables.leave) * leap
        future.jumping[place] = min(max(value * scale, 1e-12), 1e12)
    return posterior / total, float(jumped / total)
