"""Estimates against the tracked position."""

import numpy as np

from placeloop.core.messages import Array
from placeloop.spaces import Space, Track
from placeloop.spaces.tracking import Movement


def true_positions(
    track: tuple[Array, Array], times: Array, min_speed_cm_s: float, space: Space | None = None
) -> Array:
    """Where the animal was; NaN where it was not tracked, off the maze, or below the speed."""
    points, _, speeds, off_maze = Movement(*track, space).at(times)
    points[off_maze | too_slow(speeds, min_speed_cm_s)] = np.nan
    return points


def too_slow(speeds: Array, min_speed_cm_s: float) -> Array:
    """An unknown speed passes only if there is no limit."""
    return ~(speeds >= min_speed_cm_s) & (min_speed_cm_s > 0)


def distance_name(space: Space) -> str:
    """How `errors_cm` measures in this space."""
    return "along the track" if isinstance(space, Track) else "straight"


def errors_cm(space: Space, decoded: Array, truth: Array) -> Array:
    """The distance within the space, row by row; NaN where the truth is."""
    known = np.isfinite(truth).all(axis=1)
    errors = np.full(len(truth), np.nan)
    errors[known] = space.distance(decoded[known], truth[known, : decoded.shape[1]])
    return errors


def enclosing_masses(space: Space, posteriors: Array, truth: Array) -> Array:
    """The mass of the smallest credible region that holds each true position, where it is known.

    These are spread evenly between 0 and 1 if the posteriors are calibrated.
    """
    known = np.flatnonzero(np.isfinite(truth).all(axis=1))
    bins, masses = space.locate(truth[known, : space.centers.shape[1]]), []
    for row, place in zip(known[bins >= 0].tolist(), bins[bins >= 0].tolist(), strict=True):
        posterior = posteriors[row].astype(float)
        masses.append(posterior[posterior > posterior[place]].sum() / posterior.sum())
    return np.array(masses)
