"""Cardinal splines over a space's bins."""

import math

import numpy as np
from scipy.linalg import block_diag

from placeloop.for_training import Array, OpenField, Space

_TENSION = 0.5
_TRACK_SPACING_CM, _FIELD_SPACING_CM = 20.0, 30.0
_MOST_ON_A_SIDE = 8


def cardinal(count: int, knots: int) -> Array:
    """(count, knots): the weight of each evenly spaced control point at `count` even places.

    The slope at a control point is `_TENSION` times the difference of its neighbours, and at an
    end that of the end's own stretch (the modified spline of Sarmashghi et al. 2021).
    """
    places = (np.arange(count) + 0.5) / count * (knots - 1)
    left, values = places.astype(int), np.eye(knots)
    slopes = 2 * _TENSION * np.array(np.gradient(values, axis=0))
    u = (places - left)[:, None]
    return (
        (1 + 2 * u) * (1 - u) ** 2 * values[left]
        + u**2 * (3 - 2 * u) * values[left + 1]
        + u * (1 - u) ** 2 * slopes[left]
        + u**2 * (u - 1) * slopes[left + 1]
    )


def place_basis(space: Space) -> Array:
    """(bins, functions). Each unbroken stretch of a track has a spline; a field has their product.

    The paper puts control points on the peaks of each cell's field. They are even here, since
    choosing them from the spikes would make its tests find fields in noise.
    """

    def side(bins: int, spacing_cm: float, most: float = math.inf) -> Array:
        return cardinal(bins, int(np.clip(round(bins * space.bin_cm / spacing_cm) + 1, 2, most)))

    if isinstance(space, OpenField):
        rows, columns = (
            side(bins, _FIELD_SPACING_CM, _MOST_ON_A_SIDE) for bins in (space.rows, space.columns)
        )
        return np.kron(rows, columns)
    steps = np.linalg.norm(np.diff(space.centers, axis=0), axis=1)
    lengths = np.diff([0, *(np.flatnonzero(steps > 2 * space.bin_cm) + 1), len(space.centers)])
    return block_diag(*(side(length, _TRACK_SPACING_CM) for length in lengths))
