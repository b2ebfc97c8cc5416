"""Compiled search and merging in one group's store of kernels.

Spikes with nearly the same mark share a *centre*, so the mark kernel is evaluated once for all
of them. Each centre owns *chunks* of up to CHUNK kernels, and a kernel is a state and a weight.

    centres  (channels, centres)  marks, in bandwidths
    masses   (centres,)           total weight; 0 while unused
    owners   (chunks,)            the centre of each chunk
    filled   (chunks,)            its number of kernels; 0 while unused
    states, weights  (chunks, CHUNK)
"""

import numpy as np

from placeloop.core.compiled import exp32, f32, kernel
from placeloop.core.messages import Array

CHUNK = 16
_FAR = 1e30
_WIDENING, _WIDEST = 0.2, 1.5  # of the merging radius, in bandwidths


@kernel
def add_mark_weights(
    mark: Array,
    scale: float,
    cutoff: float,
    histogram: Array,
    centres: Array,
    masses: Array,
    owners: Array,
    filled: Array,
    states: Array,
    weights: Array,
) -> float:
    """Add w_n K(a - a_n) to the state of each kernel n, and return the sum."""
    likeness = np.zeros(len(masses), np.float32)
    for channel in range(len(centres)):
        value = mark[channel] * f32(scale)
        for centre in range(len(masses)):
            offset = centres[channel, centre] - value
            likeness[centre] += offset * offset if abs(offset) <= f32(cutoff) else f32(1e6)
    total = f32(0)
    for centre in range(len(masses)):
        square = likeness[centre]
        height = exp32(f32(-0.5) * min(square, f32(80)))
        likeness[centre] = height if square < f32(80) else f32(0)
        total += likeness[centre] * masses[centre]
    for chunk in range(len(owners)):
        height = likeness[owners[chunk]]
        if height > 0 and filled[chunk] == CHUNK:
            for slot in range(CHUNK):  # the usual case, where the fixed length unrolls
                histogram[states[chunk, slot]] += height * weights[chunk, slot]
        elif height > 0:
            for used in range(filled[chunk]):
                histogram[states[chunk, used]] += height * weights[chunk, used]
    return float(total)


@kernel
def insert(
    marks: Array,
    new_states: Array,
    places: Array,
    learnt: int,
    radius: Array,
    totals: Array,
    centres: Array,
    masses: Array,
    owners: Array,
    filled: Array,
    states: Array,
    weights: Array,
) -> None:
    """Store spikes. Each joins a centre within `radius[0]`, and a kernel within half that.

    Where merging moves weight between states, `totals` is moved to match.
    """
    for spike in range(len(new_states)):
        centre = _centre_for(marks[spike], radius, centres, masses, owners)
        _join(centre, marks[spike], 1.0, centres, masses)
        state = new_states[spike]
        # An evenly spread sequence stands in for random draws, so that runs repeat exactly.
        draw = (learnt + spike) * 0.6180339887498949 % 1.0
        chunk, slot, distance = _nearest_kernel(centre, state, places, owners, filled, states)
        if distance > radius[0] / 2:
            room = _chunk_with_room(centre, owners, filled)
            if room < 0 and distance > 1:
                room = _take_from_richest(
                    centre, draw, places, masses, owners, filled, states, weights, totals
                )
            if room >= 0:
                chunk, slot = room, int(np.int64(filled[room]))
                owners[chunk] = centre
                weights[chunk, slot] = 0
                filled[chunk] += 1
        _merge(chunk, slot, state, 1.0, draw, states, weights, totals)


@kernel
def _centre_for(mark: Array, radius: Array, centres: Array, masses: Array, owners: Array) -> int:
    """When the centres run out, the radius widens. At its widest, the lightest centre gives way."""
    while True:
        nearest, distance = _nearest_centre(mark, centres, masses)
        if distance <= radius[0]:
            return nearest
        lightest = int(np.argmin(masses))
        if masses[lightest] == 0:
            return lightest
        if radius[0] >= _WIDEST:
            _dissolve(lightest, _FAR, centres, masses, owners)
            return lightest
        radius[0] = min(radius[0] + _WIDENING, _WIDEST)
        for centre in range(len(masses)):
            _dissolve(centre, float(radius[0]), centres, masses, owners)


@kernel
def _dissolve(centre: int, reach: float, centres: Array, masses: Array, owners: Array) -> None:
    """Hand a centre's kernels to its nearest neighbour, if that is within reach."""
    mass, mark = masses[centre], centres[:, centre].copy()
    masses[centre] = 0
    heir, distance = _nearest_centre(mark, centres, masses)
    if distance > reach:
        masses[centre] = mass
        return
    _join(heir, mark, float(mass), centres, masses)
    for chunk in range(len(owners)):
        if owners[chunk] == centre:
            owners[chunk] = heir


@kernel
def _nearest_centre(mark: Array, centres: Array, masses: Array) -> tuple[int, float]:
    squares = np.empty(len(masses), np.float32)
    for centre in range(len(masses)):
        squares[centre] = f32(0) if masses[centre] > 0 else f32(_FAR)
    for channel in range(len(centres)):
        for centre in range(len(masses)):
            squares[centre] += (centres[channel, centre] - mark[channel]) ** 2
    nearest, least = 0, squares[0]
    for centre in range(len(masses)):
        if squares[centre] < least:
            nearest, least = centre, squares[centre]
    return nearest, float(np.sqrt(least))


@kernel
def _join(centre: int, mark: Array, mass: float, centres: Array, masses: Array) -> None:
    """A centre is the mean of its spikes' marks."""
    share = f32(mass / (masses[centre] + mass))
    masses[centre] += mass
    for channel in range(len(centres)):
        centres[channel, centre] = (f32(1) - share) * centres[channel, centre] + share * mark[
            channel
        ]


@kernel
def _nearest_kernel(
    centre: int, state: int, places: Array, owners: Array, filled: Array, states: Array
) -> tuple[int, int, float]:
    best, least = 0, f32(_FAR)
    a, b, c, d = places[state, 0], places[state, 1], places[state, 2], places[state, 3]
    for chunk in range(len(owners)):
        if owners[chunk] == centre:
            for slot in range(np.int64(filled[chunk])):
                other = states[chunk, slot]
                square = (places[other, 0] - a) ** 2 + (places[other, 1] - b) ** 2
                square += (places[other, 2] - c) ** 2 + (places[other, 3] - d) ** 2
                if square < least:
                    best, least = chunk * CHUNK + slot, square
    return best // CHUNK, best % CHUNK, float(np.sqrt(least))


@kernel
def _chunk_with_room(centre: int, owners: Array, filled: Array) -> int:
    free = -1
    for chunk in range(len(owners) - 1, -1, -1):
        if filled[chunk] == 0:
            free = chunk
        elif owners[chunk] == centre and filled[chunk] < CHUNK:
            return chunk
    return free


@kernel
def _take_from_richest(
    centre: int,
    draw: float,
    places: Array,
    masses: Array,
    owners: Array,
    filled: Array,
    states: Array,
    weights: Array,
    totals: Array,
) -> int:
    """Empty the lightest chunk of the centre with most for its √mass, into its other kernels.

    There are more chunks than centres, so a centre that has none always gets one.
    """
    wealth = np.zeros(len(masses), np.float32)
    for owner in owners:
        wealth[owner] += 1
    own = wealth[centre] / np.sqrt(masses[centre])
    for other in range(len(masses)):
        wealth[other] = (wealth[other] - f32(1)) / np.sqrt(masses[other] + f32(1e-6))
    richest = int(np.argmax(wealth))
    if wealth[richest] <= own:
        return -1
    taken, least = 0, _FAR
    for chunk in range(len(owners)):
        if owners[chunk] == richest and weights[chunk, : filled[chunk]].sum() < least:
            taken, least = chunk, weights[chunk, : filled[chunk]].sum()
    count, filled[taken] = filled[taken], 0
    for leaving in range(count):
        state, weight = np.int64(states[taken, leaving]), float(weights[taken, leaving])
        chunk, slot, _ = _nearest_kernel(richest, int(state), places, owners, filled, states)
        _merge(
            chunk, slot, int(state), weight, (draw + leaving * 0.618) % 1.0, states, weights, totals
        )
    return taken


@kernel
def _merge(
    chunk: int,
    slot: int,
    state: int,
    weight: float,
    draw: float,
    states: Array,
    weights: Array,
    totals: Array,
) -> None:
    """The merged kernel takes one of the two states, drawn by weight, so that it is unbiased."""
    totals[state] -= weight
    totals[states[chunk, slot]] -= weights[chunk, slot]
    weights[chunk, slot] += weight
    if draw * weights[chunk, slot] < weight:
        states[chunk, slot] = state
    totals[states[chunk, slot]] += weights[chunk, slot]
