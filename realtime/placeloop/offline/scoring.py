"""Estimates against the tracked position."""

import numpy as np

from placeloop.messages import Array
from placeloop.spaces import Space
from placeloop.tracking import interpolate, velocity


def true_positions(track: tuple[Array, Array], times: Array, min_speed_cm_s: float) -> Array:
    """Where the animal was; NaN where it was not tracked, or slower than the limit."""
    points = interpolate(*track, times)
    if min_speed_cm_s > 0:
        points[~(np.linalg.norm(velocity(*track, times), axis=1) >= min_speed_cm_s)] = np.nan
    return points


def errors_cm(space: Space, decoded: Array, truth: Array) -> Array:
    """The distance within the space, row by row; NaN where the truth is."""
    known = np.isfinite(truth).all(axis=1)
    errors = np.full(len(truth), np.nan)
    errors[known] = space.distance(decoded[known], truth[known, : decoded.shape[1]])
    return errors
