"""Compiled parts that decoders share."""

import numpy as np

from placeloop.core.compiled import f32, kernel, strict_kernel
from placeloop.core.messages import Array


@kernel
def credible_region(posterior: Array, mass: float) -> tuple[float, int]:
    """The highest level whose bins hold at least `mass`, and how many bins reach it."""
    # Bins under `low` cannot hold 1 - mass between them, so the level is no lower.
    low, high = f32((1 - mass) / len(posterior)), f32(1.001)
    for _ in range(20):
        level = np.sqrt(low * high)
        held = f32(0)
        for place in range(len(posterior)):
            held += posterior[place] if posterior[place] >= level else f32(0)
        if held >= mass:
            low = level
        else:
            high = level
    count = 0
    for place in range(len(posterior)):
        count += posterior[place] >= low
    return float(low), count


@strict_kernel
def normalise(weights: Array, mass: float) -> tuple[bool, float, int]:
    """Scale to a sum of 1. Returns whether that was possible, and the credible region.

    Weights that are no distribution are made flat.
    """
    total = 0.0
    for weight in weights:
        total += weight if weight >= 0 else np.nan
    valid = 0 < total < np.inf
    if not valid:
        weights[:] = 1 / len(weights)
    elif abs(total - 1) > 1e-4:  # rounding is left alone
        weights /= total
    return (valid, *credible_region(weights, mass))


@strict_kernel
def first_row(table: Array, key: tuple[int, int]) -> int:
    """The first row of a sorted table whose first two columns are not below `key`."""
    low, high = 0, len(table)
    while low < high:
        middle = (low + high) // 2
        if (table[middle, 0], table[middle, 1]) < key:
            low = middle + 1
        else:
            high = middle
    return low
