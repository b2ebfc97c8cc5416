"""Whether a track lies where the animal ran."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from placeloop.core.messages import Array
from placeloop.spaces.track import Track
from placeloop.spaces.travel import travel_of, without_glitches

_REST_BOX_CM = 75.0  # across, from corner to corner
_LEAST_ALONG = 0.55


class Agreement(NamedTuple):
    """Shares of the running, in which time at rest does not count, and of the track.

    Attributes:
        reached: The running that is within the track's reach.
        kept_to: The same, of those runs alone that touch the track.
        along: Of the running within reach, that which goes along the track.
        used: The track that the running passes.
        bounds_cm: Where the running lies, as low and high for each axis.
    """

    reached: float
    kept_to: float
    along: float
    used: float
    bounds_cm: Array

    @property
    def is_far(self) -> bool:
        """Running elsewhere, as in a second maze, is no fault if the track too is run as drawn."""
        return self.reached < 0.5 and min(self.used, self.kept_to) < 0.5

    @property
    def is_askew(self) -> bool:
        return self.along < _LEAST_ALONG


def agreement(track: Track, times: Array, points: Array) -> Agreement | None:
    """None if the animal ran nowhere beyond a rest box, so that the path says nothing."""
    travel = travel_of(*without_glitches(times, points[:, : track.centers.shape[1]]))
    if not len(travel.points):
        return None
    bounds = np.quantile(travel.points, [0.01, 0.99], axis=0).T
    if np.linalg.norm(np.diff(bounds)) < _REST_BOX_CM:
        return None
    aways, along = track.offsets(travel.points, travel.directions)
    if not (near := aways <= track.reach_cm).any():
        return Agreement(0.0, 0.0, 1.0, 0.0, bounds)
    touching = np.isin(travel.runs, travel.runs[near])
    used = KDTree(travel.points).query(track.centers)[0] <= track.reach_cm
    return Agreement(near.mean(), near[touching].mean(), along[near].mean(), used.mean(), bounds)
