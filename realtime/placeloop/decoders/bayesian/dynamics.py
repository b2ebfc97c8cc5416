"""One stretch of time's movement, as sparse matrices over gaits and bins."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from placeloop.core.compiled import f32, kernel, lean_kernel
from placeloop.core.messages import Array
from placeloop.decoders.bayesian.diagonals import as_diagonals, entries_of, multiply
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.spaces import Space

_DIFFUSION_AT_REST = 0.375  # as a share of that while running
_MOST_LEAVING = 0.9  # of a state, in one Euler step


class _Flow(NamedTuple):
    """The entries of I, of A at 1 cm/s and of Δ at 1 cm²/s, on the same stretches."""

    stretches: Array
    stay: Array
    advance: Array
    spread: Array


class Dynamics(NamedTuple):
    """Within each level of speed, the place follows dp/dt = (v A + D Δ) p; then the gait changes.

    A carries the place along its heading at the level's mean speed v (cm/s), and Δ is the Laplacian
    with diffusion D (cm²/s). Each move is weighted by the prior of where it leads,
    T[j, i] ∝ prior[j] T₀[j, i], so the place keeps to the animal's paths and off the walls.
    """

    rest_stretches: Array
    rest_values: Array
    stretches: Array
    values: Array  # a row for each running level
    repeats: Array  # the Euler steps of each level, rest first
    change_stretches: Array
    change_values: Array
    bins: int


def dynamics_of(model: EncodingModel, seconds: float) -> Dynamics:
    movement, config, bins = model.movement, model.config, model.grid.bins
    rest, running = _flows(movement.space)
    priors = model.prior.reshape(-1, bins)
    heading_priors = priors[model.planes[1 : 1 + movement.space.headings]].ravel()
    resting = config.diffusion_cm2_s * _DIFFUSION_AT_REST
    moves = [_move(rest, 0.0, resting * seconds, priors[-1])]
    for speed in movement.speeds_cm_s()[1:]:
        spread = config.diffusion_cm2_s * seconds
        moves.append(_move(running, speed * seconds, spread, heading_priors))
    repeats, (rest_values, *values) = zip(*moves, strict=True)
    changes = _changes(model, seconds)
    tables = rest.stretches, rest_values, running.stretches, np.array(values), np.array(repeats)
    return Dynamics(*tables, *changes, bins)


@lru_cache(maxsize=4)
def _flows(space: Space) -> tuple[_Flow, _Flow]:
    bins, spread = len(space.centers), space.neighbours() / space.bin_cm**2
    ahead = sparse.coo_array(space.advance())
    ahead.data[ahead.row % bins == ahead.col % bins] = 0  # turning round is learnt

    def flow(advance: sparse.sparray, spread: sparse.sparray) -> _Flow:
        stay = sparse.eye_array(spread.shape[0])
        stretches = as_diagonals(stay + advance + spread).stretches
        generators = (each - sparse.diags_array(each.sum(axis=0)) for each in (advance, spread))
        entries = entries_of(stretches)
        values = (sparse.csr_array(each)[entries] for each in (stay, *generators))
        return _Flow(stretches, *(each.astype(np.float32) for each in values))

    return flow(0 * spread, spread), flow(ahead, sparse.block_diag([spread] * space.headings))


def _move(flow: _Flow, distance_cm: float, spread_cm2: float, prior: Array) -> tuple[int, Array]:
    leaving = -distance_cm * float(flow.advance.min()) - spread_cm2 * float(flow.spread.min())
    repeats = max(math.ceil(leaving / _MOST_LEAVING), 1)
    return repeats, _weighted(flow, distance_cm / repeats, spread_cm2 / repeats, prior)


@kernel
def _weighted(flow: _Flow, distance: float, spread: float, prior: Array) -> Array:
    values = flow.stay + f32(distance) * flow.advance + f32(spread) * flow.spread
    totals = np.empty_like(prior)
    multiply(flow.stretches, values, prior, totals, True)
    for index in range(len(flow.stretches)):
        row, column, first, length = flow.stretches[index]
        for step in range(length):
            values[first + step] *= prior[row + step] / max(totals[column + step], f32(1e-20))
    return values


def _changes(model: EncodingModel, seconds: float) -> tuple[Array, Array]:
    """Changes of gait, and teleports, whose rate is their count over the time spent there."""
    movement, bins = model.movement, model.grid.bins
    pairs, gaits = movement.gaits.pairs, len(movement.gaits.levels)
    values = _shares(pairs, movement.change_rates_hz(model.config.turn_rate_hz), seconds, gaits)
    pairs = np.vstack([pairs, np.repeat(np.arange(gaits), 2).reshape(-1, 2)])
    columns = [pairs[:, 1], pairs[:, 0], np.arange(len(pairs)), np.ones(len(pairs))]
    stretches, leaps = [np.column_stack(columns) * bins], list[Array]()
    each = np.arange(gaits)
    for source, target, count in movement.leaps[movement.leaps[:, 2] > 0]:
        rate_hz = count / (movement.seconds[:, int(source)].sum() + 0.01)
        staying = values[-gaits:, int(source)]
        first = values.size + gaits * len(leaps)
        leaps.append(staying * np.float32(-math.expm1(-rate_hz * seconds)))
        staying -= leaps[-1]
        columns = [each * bins + target, each * bins + source, first + each, np.ones(gaits)]
        stretches.append(np.column_stack(columns))
    return np.vstack(stretches).astype(np.uint64), np.concatenate([values.ravel(), *leaps])


@kernel
def _shares(pairs: Array, rates: Array, seconds: float, gaits: int) -> Array:
    """The share that makes each change, and after those, the share of each gait that stays."""
    bins = rates.shape[1]
    shares = np.zeros((len(pairs) + gaits, bins), np.float32)
    leaving = shares[len(pairs) :]
    for pair in range(len(pairs)):
        for place in range(bins):
            leaving[pairs[pair, 0], place] += rates[pair, place] * f32(seconds)
    for pair in range(len(pairs)):
        for place in range(bins):
            excess = max(leaving[pairs[pair, 0], place] / f32(_MOST_LEAVING), f32(1))
            shares[pair, place] = rates[pair, place] * f32(seconds) / excess
    for gait in range(gaits):
        for place in range(bins):
            leaving[gait, place] = f32(1) - min(leaving[gait, place], f32(_MOST_LEAVING))
    return shares


@lean_kernel
def carry(dynamics: Dynamics, state: Array, spare: Array, backward: bool) -> None:
    """Apply the dynamics, or their transpose, to `state` in place."""
    if backward:
        multiply(dynamics.change_stretches, dynamics.change_values, state, spare, True)
    source, target = (spare, state) if backward else (state, spare)
    first, size = 0, (len(state) - dynamics.bins) // len(dynamics.values)
    for level in range(len(dynamics.repeats)):
        last = first + (size if level else dynamics.bins)
        before, after = source[first:last], target[first:last]
        stretches = dynamics.stretches if level else dynamics.rest_stretches
        values = dynamics.values[level - 1] if level else dynamics.rest_values
        for repeat in range(dynamics.repeats[level]):
            if repeat:
                for index in range(len(before)):
                    before[index] = after[index]
            multiply(stretches, values, before, after, backward)
        first = last
    if not backward:
        multiply(dynamics.change_stretches, dynamics.change_values, spare, state, False)
