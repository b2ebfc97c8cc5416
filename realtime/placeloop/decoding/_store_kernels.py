"""Compiled search and merging in one group's store of kernels.

Kernels sit in leaves of up to LEAF neighbours. `points` is (leaves, axes, LEAF): the marks, then
PLACE_AXES coordinates of the state, all in units of their bandwidth. `boxes` is (2, axes, leaves):
the low and high corner of each leaf. An unused leaf has a count of 0.
"""

import numpy as np

from placeloop.compiled import exp32, f32, kernel
from placeloop.messages import Array

LEAF = 64
PLACE_AXES = 4
FAR = 1e15  # the corner of an empty leaf, which no search reaches
# Leaves are cut mainly by mark, because a search can skip a leaf only by its marks.
_PLACE_WEIGHT = 0.25


@kernel
def add_mark_weights(
    mark: Array,
    scale: float,
    cutoff: float,
    points: Array,
    weights: Array,
    states: Array,
    counts: Array,
    boxes: Array,
    histogram: Array,
) -> float:
    """Add w_n K(a - a_n) to the state of each kernel n in reach, and return the sum."""
    axes = points.shape[1] - PLACE_AXES
    reach = f32(cutoff)
    outside = np.zeros(len(counts), np.float32)
    for axis in range(axes):
        value = mark[axis] * f32(scale)
        for leaf in range(len(counts)):
            beyond = max(boxes[0, axis, leaf] - value, value - boxes[1, axis, leaf])
            outside[leaf] = max(outside[leaf], beyond)

    total = f32(0)
    squares = np.empty(LEAF, np.float32)
    for leaf in range(len(counts)):
        if outside[leaf] > reach:
            continue
        # Whole leaves are computed, since a fixed length vectorises best; spare slots weigh 0.
        for slot in range(points.shape[2]):
            squares[slot] = 0
        for axis in range(axes):
            value = mark[axis] * f32(scale)
            for slot in range(points.shape[2]):
                offset = points[leaf, axis, slot] - value
                squares[slot] += offset * offset if abs(offset) <= reach else f32(1e6)
        for slot in range(points.shape[2]):
            weight = weights[leaf, slot] * exp32(f32(-0.5) * min(squares[slot], f32(80)))
            squares[slot] = weight if squares[slot] < f32(80) else f32(0)
            total += squares[slot]
        for slot in range(counts[leaf]):
            histogram[states[leaf, slot]] += squares[slot]
    return float(total)


@kernel
def insert(
    new_points: Array,
    new_states: Array,
    learnt: int,
    merge_distance: float,
    points: Array,
    weights: Array,
    states: Array,
    counts: Array,
    boxes: Array,
) -> None:
    """Store spikes. Each joins a kernel within `merge_distance`, or else takes a slot of its own.

    A leaf that fills is split. If no leaf is free, its two closest kernels merge instead.
    """
    distances = np.empty(LEAF, np.float32)
    for spike in range(len(new_states)):
        leaf = _nearest_leaf(new_points[spike], counts, boxes)
        slot = counts[leaf]
        for axis in range(points.shape[1]):
            points[leaf, axis, slot] = new_points[spike, axis]
        weights[leaf, slot], states[leaf, slot] = 1, new_states[spike]
        counts[leaf] += 1
        # An evenly spread sequence stands in for random draws, so that runs repeat exactly.
        draw = (learnt + spike) * 0.6180339887498949 % 1.0

        _distances_to_earlier(points, leaf, slot, distances)
        nearest = np.argmin(distances[:slot]) if slot else 0
        if slot and distances[nearest] <= merge_distance**2:
            _merge(leaf, nearest, slot, draw, points, weights, states, counts)
        elif counts[leaf] == LEAF:
            free = np.argmin(counts)
            if counts[free] == 0:
                _split(leaf, free, points, weights, states, counts)
                _fit_box(free, points, counts, boxes)
            else:
                first, second = _cheapest_pair(points, weights, leaf, distances)
                _merge(leaf, first, second, draw, points, weights, states, counts)
        _fit_box(leaf, points, counts, boxes)


@kernel
def _nearest_leaf(point: Array, counts: Array, boxes: Array) -> int:
    """The leaf whose box is nearest; among boxes that hold the point, the best centred."""
    costs = np.zeros(len(counts), np.float32)
    for axis in range(len(point)):
        weight = f32(1 if axis < len(point) - PLACE_AXES else _PLACE_WEIGHT**2)
        for leaf in range(len(counts)):
            below, above = boxes[0, axis, leaf] - point[axis], point[axis] - boxes[1, axis, leaf]
            beyond = max(below, above, f32(0))
            costs[leaf] += weight * (beyond * beyond + f32(0.01) * (below - above) ** 2)
    return int(np.argmin(costs))


@kernel
def _distances_to_earlier(points: Array, leaf: int, slot: int, distances: Array) -> None:
    for other in range(slot):
        distances[other] = 0
    for axis in range(points.shape[1]):
        value = points[leaf, axis, slot]
        for other in range(slot):
            distances[other] += (points[leaf, axis, other] - value) ** 2


@kernel
def _cheapest_pair(points: Array, weights: Array, leaf: int, distances: Array) -> tuple[int, int]:
    """Ward's criterion: the least d² w₁ w₂ / (w₁ + w₂)."""
    least, pair = f32(3e38), (0, 1)
    for second in range(1, LEAF):
        _distances_to_earlier(points, leaf, second, distances)
        weight = weights[leaf, second]
        for first in range(second):
            other = weights[leaf, first]
            distances[first] *= weight * other / (weight + other + f32(1e-12))
        for first in range(second):
            if distances[first] < least:
                least, pair = distances[first], (first, second)
    return pair


@kernel
def _merge(
    leaf: int,
    kept: int,
    gone: int,
    draw: float,
    points: Array,
    weights: Array,
    states: Array,
    counts: Array,
) -> None:
    """Marks are averaged. The state is one of the two, drawn by weight: it stays unbiased."""
    total = weights[leaf, kept] + weights[leaf, gone]
    share = weights[leaf, gone] / max(total, f32(1e-12))
    marks = points.shape[1] - PLACE_AXES
    for axis in range(marks):
        points[leaf, axis, kept] += share * (points[leaf, axis, gone] - points[leaf, axis, kept])
    if draw < share:
        states[leaf, kept] = states[leaf, gone]
        for axis in range(marks, points.shape[1]):
            points[leaf, axis, kept] = points[leaf, axis, gone]
    weights[leaf, kept] = total
    _fill_from_end(leaf, gone, points, weights, states, counts)


@kernel
def _split(
    leaf: int, free: int, points: Array, weights: Array, states: Array, counts: Array
) -> None:
    """Move the upper half, along the widest axis, to a free leaf."""
    widest, most = 0, -1.0
    for axis in range(points.shape[1]):
        spread = points[leaf, axis].std()
        spread *= 1.0 if axis < points.shape[1] - PLACE_AXES else _PLACE_WEIGHT
        if spread > most:
            widest, most = axis, spread
    for target in range(LEAF // 2):
        slot = int(np.argmax(points[leaf, widest, : counts[leaf]]))
        _copy(leaf, slot, free, target, points, weights, states)
        _fill_from_end(leaf, slot, points, weights, states, counts)
    counts[free] = LEAF // 2


@kernel
def _fill_from_end(
    leaf: int, slot: int, points: Array, weights: Array, states: Array, counts: Array
) -> None:
    counts[leaf] -= 1
    _copy(leaf, counts[leaf], leaf, slot, points, weights, states)
    weights[leaf, counts[leaf]] = 0


@kernel
def _copy(
    leaf: int, slot: int, to_leaf: int, to_slot: int, points: Array, weights: Array, states: Array
) -> None:
    for axis in range(points.shape[1]):
        points[to_leaf, axis, to_slot] = points[leaf, axis, slot]
    weights[to_leaf, to_slot], states[to_leaf, to_slot] = weights[leaf, slot], states[leaf, slot]


@kernel
def _fit_box(leaf: int, points: Array, counts: Array, boxes: Array) -> None:
    for axis in range(points.shape[1]):
        low = high = points[leaf, axis, 0]
        for slot in range(counts[leaf]):
            low, high = min(low, points[leaf, axis, slot]), max(high, points[leaf, axis, slot])
        boxes[0, axis, leaf], boxes[1, axis, leaf] = low, high
