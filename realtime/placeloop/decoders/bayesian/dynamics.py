"""One stretch of time's movement, as sparse matrices over gaits and bins."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from placeloop.core.compiled import f32, lean_kernel
from placeloop.core.messages import Array
from placeloop.core.vectors import STRIP, aligned, aligned_zeros
from placeloop.decoders.bayesian.diagonals import Diagonals, as_diagonals, multiply
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.movement import gaits_in
from placeloop.spaces import Space

_DIFFUSION_AT_REST = 0.375  # as a share of that while running
_MOST_LEAVING = 0.9  # of a state, in one Euler step


class Dynamics(NamedTuple):
    """Within each level of speed, the place follows dp/dt = (v A + D Δ) p; then the gait changes.

    A carries the place along its heading at the level's mean speed v (cm/s), and Δ is the Laplacian
    with diffusion D (cm²/s). Each move is weighted by the prior of where it leads,
    T[j, i] = prior[j] T₀[j, i] / Z[i], so the place keeps to the animal's paths and off the walls.
    T₀ is the same nearly everywhere, so it is kept apart from those weights.
    """

    moves: Diagonals  # T₀ at rest and running, then their transposes; a variant for each level
    repeats: Array  # the Euler steps of each level, rest first
    leaving: Array  # 1 / Z, for each gait and bin
    passing: Array  # prior / Z, between two Euler steps
    changes: Diagonals  # into each gait, then out of each; with the last Euler step's prior
    leaps: Array  # rows of (from, to), among the states
    leaping: Array  # the share of each, likewise with the prior


def dynamics_of(model: EncodingModel, seconds: float) -> Dynamics:
    movement, (flows, outflows) = model.movement, _flows(model.movement.space)
    speeds = movement.speeds_cm_s()
    spreads = np.full_like(speeds, model.config.diffusion_cm2_s)
    speeds[0], spreads[0] = 0, spreads[0] * _DIFFUSION_AT_REST
    amounts = seconds * np.column_stack([speeds, spreads])
    repeats = np.ceil(amounts @ outflows / _MOST_LEAVING).clip(min=1).astype(np.int64)
    terms = np.column_stack([np.ones(len(speeds)), amounts / repeats[:, None]])
    moves = flows._replace(values=aligned(terms.astype(np.float32) @ flows.values))

    prior = model.prior.reshape(-1, model.grid.bins)[model.planes]
    leaving = aligned_zeros(prior.size)
    _fill_leaving(moves, prior.ravel(), model.grid.bins, leaving)
    changes = _changes(model, seconds, prior)
    return Dynamics(moves, repeats, leaving, leaving * prior.ravel(), *changes)


@lru_cache(maxsize=4)
def _flows(space: Space) -> tuple[Diagonals, Array]:
    """I, A at 1 cm/s and Δ at 1 cm²/s as variants, and the most that A and Δ take from a state."""
    bins, spread = len(space.centers), space.neighbours() / space.bin_cm**2
    ahead = sparse.coo_array(space.advance())
    ahead.data[ahead.row % bins == ahead.col % bins] = 0  # turning round is learnt
    rates = (0 * spread, ahead), (spread, sparse.block_diag([spread] * space.headings))
    variants = [[sparse.eye_array(bins), sparse.eye_array(space.headings * bins)]]
    variants += [[each - sparse.diags_array(each.sum(axis=0)) for each in pair] for pair in rates]
    outflows = [-running.diagonal().min() for _, running in variants[1:]]
    both_ways = ([*pair, *(each.T for each in pair)] for pair in variants)
    return as_diagonals(*both_ways), np.array(outflows)


@lean_kernel
def _states_at(level: int, levels: int, bins: int, states: int) -> tuple[int, int]:
    size = (states - bins) // (levels - 1)
    return (bins + (level - 1) * size if level else 0), bins + level * size


@lean_kernel
def _fill_leaving(moves: Diagonals, prior: Array, bins: int, out: Array) -> None:
    for level in range(len(moves.values)):
        first, last = _states_at(level, len(moves.values), bins, len(out))
        multiply(moves, 2 + (level > 0), level, prior[first:last], out[first:last])
    for state in range(len(out)):
        out[state] = f32(1) / max(out[state], f32(1e-20))


def _changes(model: EncodingModel, seconds: float, prior: Array) -> tuple[Diagonals, Array, Array]:
    """Changes of gait, and teleports, whose rate is their count over the time spent there."""
    movement, (gaits, bins) = model.movement, prior.shape
    pairs, rates = movement.gaits.pairs, movement.change_rates_hz(model.config.turn_rate_hz)
    values = aligned_zeros(len(pairs) + gaits, bins)
    _fill_shares(pairs, rates, seconds, prior, values)
    known = movement.leaps[movement.leaps[:, 2] > 0]
    ends, leaping = known[:, :2].astype(np.int64), np.zeros((len(known), gaits), np.float32)
    for shares, source, count in zip(leaping, ends[:, 0], known[:, 2], strict=True):
        rate_hz = count / (movement.seconds[:, source].sum() + 0.01)
        shares[:] = values[-gaits:, source] * -math.expm1(-rate_hz * seconds)
        values[-gaits:, source] -= shares
    leaps = (ends[:, None] + np.arange(gaits)[:, None] * bins).reshape(-1, 2)
    changes = Diagonals(*_change_pieces(movement.space), values.reshape(1, -1))
    return changes, leaps, leaping.ravel()


@lru_cache(maxsize=4)
def _change_pieces(space: Space) -> tuple[Array, Array, Array]:
    """For values that have a row of bins for each change, and then one for each gait that stays."""
    gaits, bins = gaits_in(space), len(space.centers)
    rows, places = gaits.change.copy(), np.arange(0, bins, STRIP)
    np.fill_diagonal(rows, len(gaits.pairs) + np.arange(len(rows)))
    # For each matrix and strip, the row of values that goes with each source's plane, or -1.
    table = np.repeat(np.vstack([rows.T, rows]), len(places), axis=0)
    strip, source = np.nonzero(table >= 0)
    planes = np.column_stack([source, table[strip, source]])
    pieces = planes * bins + places[strip % len(places), None]
    starts = strip.searchsorted(np.arange(len(table) + 1)).astype(np.uint64)
    return np.arange(0, len(starts), len(places)), starts, pieces


@lean_kernel
def _fill_shares(pairs: Array, rates: Array, seconds: float, prior: Array, out: Array) -> None:
    """`prior` × the share that makes each change, and after those, that of each gait that stays."""
    leaving, bins = out[len(pairs) :], out.shape[1]
    for pair in range(len(pairs)):
        gait = pairs[pair, 0]
        for place in range(bins):
            leaving[gait, place] += rates[pair, place] * f32(seconds)
    for pair in range(len(pairs)):
        gait = pairs[pair, 0]
        for place in range(bins):
            excess = max(leaving[gait, place] / f32(_MOST_LEAVING), f32(1))
            out[pair, place] = prior[gait, place] * rates[pair, place] * f32(seconds) / excess
    for gait in range(len(leaving)):
        for place in range(bins):
            staying = f32(1) - min(leaving[gait, place], f32(_MOST_LEAVING))
            leaving[gait, place] = prior[gait, place] * staying


@lean_kernel
def carry(dynamics: Dynamics, state: Array, spare: Array, backward: bool) -> None:
    """Apply the dynamics, or their transpose, to `state` in place."""
    if backward:
        _change(dynamics, state, spare, True)
    source, target = (spare, state) if backward else (state, spare)
    levels, bins = len(dynamics.repeats), len(state) // (len(dynamics.changes.strips) // 2)
    for level in range(levels):
        first, last = _states_at(level, levels, bins, len(state))
        before, after = source[first:last], target[first:last]
        if not backward:
            _scale(before, dynamics.leaving[first:])
        for repeat in range(dynamics.repeats[level]):
            if repeat:
                passing = dynamics.passing[first:]
                for index in range(len(before)):
                    before[index] = after[index] * passing[index]
            multiply(dynamics.moves, 2 * backward + (level > 0), level, before, after)
        if backward:
            _scale(after, dynamics.leaving[first:])
    if not backward:
        _change(dynamics, spare, state, False)


@lean_kernel
def _scale(values: Array, factors: Array) -> None:
    for index in range(len(values)):
        values[index] *= factors[index]


@lean_kernel
def _change(dynamics: Dynamics, source: Array, out: Array, backward: bool) -> None:
    gaits = len(dynamics.changes.strips) // 2
    bins = len(out) // gaits
    for gait in range(gaits):
        plane = out[gait * bins : (gait + 1) * bins]
        multiply(dynamics.changes, gaits * backward + gait, 0, source, plane)
    for leap in range(len(dynamics.leaps)):
        start, end = dynamics.leaps[leap, int(backward)], dynamics.leaps[leap, 1 - backward]
        out[end] += dynamics.leaping[leap] * source[start]
