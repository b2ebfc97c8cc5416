"""How each spike agrees with the place that was decoded just before it."""

from typing import NamedTuple

import numpy as np

from placeloop.core.compiled import exp32, f32, kernel, lean_kernel
from placeloop.core.messages import Array

PROBES, DECOYS = 16, 64
# The columns of `Tally.sums`. "Fresh" ones count only cells that had been quiet for seconds.
WEIGHT, EXCESS, SPREAD, FRESH_EXCESS, FRESH_SPREAD, FRESH, EXPECTED = range(7)
_RUN_S, _REPLACED, _SAID = range(3)
_STALE = 4.0  # recent spikes
_QUIET_S, _DECOY_S = 3.0, 40.0


class Tally(NamedTuple):
    sums: Array  # (stores, 7), since they were last looked at
    muted: Array  # (stores,)
    activity: Array  # (stores, centres): recent spikes, fading
    probes: Array  # running states drawn from a recent posterior, and last their number
    decoys: Array  # the same, from the last 40 s or so of running
    clock: Array  # the seconds of running so far, the decoys replaced, the fading sum of deviations

    def lose_sight(self) -> None:
        self.probes[PROBES] = self.activity[:] = 0


def no_tally(stores: int, centres: int) -> Tally:
    return Tally(
        np.zeros((stores, 7)),
        np.zeros(stores, bool),
        np.zeros((stores, centres), np.float32),
        np.zeros(PROBES + 1, np.uint32),
        np.zeros(DECOYS, np.uint32),
        np.zeros(3),
    )


@lean_kernel
def count(
    tally: Tally, store: int, centre: int, squares: Array, row: Array, step: float, weight: float
) -> None:
    """Tally a spike, whose ln λ(a, x) is `step` × `row`, and `squares` its distances to centres.

    A cell that has just fired has pulled the estimate towards itself, and is no witness unless the
    others have said far more. Its freshness is exp(-like spikes / (1 + 1.5% of all that was said)).
    """
    probes, decoded, total, energy = np.int64(tally.probes[PROBES]), 0, 0, 0
    for probe in range(probes):
        decoded += int(np.int64(row[tally.probes[probe]]))
    for decoy in range(DECOYS):
        value = int(np.int64(row[tally.decoys[decoy]]))
        total, energy = total + value, energy + value * value
    mean, activity, sums = total / DECOYS, tally.activity[store], tally.sums[store]
    deviation = step * np.sqrt(max(energy / DECOYS - mean * mean, 0.0))
    alike, allowance = activity[centre], 1 + 0.015 * tally.clock[_SAID] / max(deviation, 0.3)
    activity[centre] += 1
    tally.clock[_SAID] += deviation
    if not (probes and tally.clock[_REPLACED]):
        return
    excess, spread = step * (decoded - probes * mean) / PROBES, deviation * probes / PROBES
    sums[EXCESS] += weight * excess
    sums[SPREAD] += weight * spread
    if alike < _STALE * allowance:
        for other in range(len(squares)):
            likeness = exp32(f32(-0.5) * min(squares[other], f32(60)))
            alike += activity[other] * likeness if other != centre else f32(0)
        fresh = exp32(f32(-min(alike / allowance, 60))) * (probes / PROBES) ** 2
        sums[FRESH_EXCESS] += fresh * deviation * excess
        sums[FRESH_SPREAD] += fresh * deviation * spread
        sums[FRESH] += fresh * min(deviation, 1) * probes / PROBES


@kernel
def look(
    tally: Tally,
    belief: Array,
    levels: Array,
    planes: Array,
    rates: Array,
    gains: Array,
    seconds: float,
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
    tally.clock[_SAID] *= kept
    if running:
        clock, running_s = tally.clock, seconds * running / PROBES
        clock[_RUN_S] += running_s
        replaced = clock[_REPLACED] + DECOYS * running_s / min(clock[_RUN_S], _DECOY_S)
        for number in range(int(clock[_REPLACED]), int(replaced + 1e-9)):
            # An odd stride visits every decoy, and spreads those of one moment among the rest.
            tally.decoys[number * 25 % DECOYS] = tally.probes[number * 17 % running]
        clock[_REPLACED] = replaced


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
