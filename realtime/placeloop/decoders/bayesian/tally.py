"""How each spike agrees with the place that was decoded just before it."""

from typing import NamedTuple

import numpy as np

from placeloop.core.compiled import exp32, f32, kernel, lean_kernel
from placeloop.core.messages import Array

PROBES, DECOYS = 16, 64
# The columns of `Tally.sums`. "Fresh" ones count only cells that had been quiet for seconds.
WEIGHT, EXCESS, SPREAD, FRESH_EXCESS, FRESH_SPREAD, FRESH, EXPECTED = range(7)
_STALE = 4.0  # recent spikes
_QUIET_S, _DECOY_S = 3.0, 40.0


class Tally(NamedTuple):
    sums: Array  # (stores, 7), since they were last looked at
    muted: Array  # (stores,)
    activity: Array  # (stores, centres): recent spikes, fading
    probes: Array  # running states drawn from a recent posterior, and last their number
    decoys: Array  # the same, from the last 40 s or so of running
    clock: Array  # the seconds of running so far, and the decoys replaced


def no_tally(stores: int, centres: int) -> Tally:
    return Tally(
        np.zeros((stores, 7)),
        np.zeros(stores, bool),
        np.zeros((stores, centres), np.float32),
        np.zeros(PROBES + 1, np.uint32),
        np.zeros(DECOYS, np.uint32),
        np.zeros(2),
    )


@lean_kernel
def freshness(activity: Array, centre: int, squares: Array) -> float:
    """exp(-recent spikes like this one), given its squared distance from each centre.

    A cell that has just fired has pulled the estimate towards itself, and is no witness.
    """
    alike = activity[centre]
    if alike < _STALE:
        for other in range(len(squares)):
            likeness = exp32(f32(-0.5) * min(squares[other], f32(60)))
            alike += activity[other] * likeness if other != centre else f32(0)
    activity[centre] += 1
    return float(exp32(-alike)) if alike < _STALE else 0.0


@lean_kernel
def count(tally: Tally, store: int, row: Array, step: float, weight: float, fresh: float) -> None:
    """`step` × `row` is the spike's ln λ(a, x), give or take a constant."""
    probes, decoded, total, squares = np.int64(tally.probes[PROBES]), 0, 0, 0
    if not probes or not tally.clock[1]:
        return
    for probe in range(probes):
        decoded += np.int64(row[tally.probes[probe]])
    for decoy in range(DECOYS):
        value = np.int64(row[tally.decoys[decoy]])
        total, squares = total + value, squares + value * value
    mean, share, sums = total / DECOYS, step * probes / PROBES, tally.sums[store]
    excess = share * (decoded / probes - mean)
    spread = share * np.sqrt(max(squares / DECOYS - mean * mean, 0.0))
    sums[EXCESS] += weight * excess
    sums[SPREAD] += weight * spread
    sums[FRESH_EXCESS] += fresh * excess
    sums[FRESH_SPREAD] += fresh * spread
    sums[FRESH] += fresh * probes / PROBES


@kernel
def look(
    tally: Tally, belief: Array, levels: Array, planes: Array, rates: Array, gains: Array, seconds: float
) -> None:
    """Draw probes from a `belief` over gaits and bins, which stands for the last `seconds`."""
    bins, running = len(belief) // len(levels), 0
    for index in _systematic_sample(belief, PROBES):
        gait = index // bins
        state = planes[gait] * bins + index % bins
        for store in range(len(rates)):
            rate_hz = rates[store, state] * gains[store, levels[gait]]
            tally.sums[store, EXPECTED] += rate_hz * seconds / PROBES
        if gait:
            tally.probes[running], running = state, running + 1
    tally.probes[PROBES] = running
    activity, kept = tally.activity.reshape(-1), f32(np.exp(-seconds / _QUIET_S))
    for centre in range(len(activity)):
        activity[centre] = activity[centre] * kept + f32(1e-12)
    if running:
        clock, running_s = tally.clock, seconds * running / PROBES
        clock[0] += running_s
        replaced = clock[1] + DECOYS * running_s / min(clock[0], _DECOY_S)
        for number in range(int(clock[1]), int(replaced + 1e-9)):
            # An odd stride visits every decoy, and spreads those of one moment among the rest.
            tally.decoys[number * 25 % DECOYS] = tally.probes[number * 17 % running]
        clock[1] = replaced


@kernel
def _systematic_sample(weights: Array, count: int) -> Array:
    """Sums of blocks vectorise, so only the blocks that hold a sample are walked through."""
    total = f32(0)
    for index in range(len(weights)):
        total += weights[index]
    chosen, spacing = np.zeros(count, np.int64), total / count
    found, passed = 0, f32(0)
    for first in range(0, len(weights), 64):
        block, mass = weights[first : first + 64], f32(0)
        for index in range(len(block)):
            mass += block[index]
        if passed + mass > (found + 0.5) * spacing:
            within = passed
            for index in range(len(block)):
                within += block[index]
                while found < count and within > (found + 0.5) * spacing:
                    chosen[found], found = first + index, found + 1
        passed += mass
    return chosen
