"""The animal's path: where it was, how fast it went, and when the tracker lost it."""

import math
from bisect import bisect_left

import numpy as np

from placeloop.core.messages import Array, Position, Tracked
from placeloop.spaces.space import Space

MAX_DROPOUT_S = 0.5  # a longer hole in tracking is not bridged
OFF_MAZE = "off the maze"
OTHER_MAP = "activity does not fit the map"
SPEED_WINDOW_S = 0.4
MAX_SPEED_CM_S = 500.0  # anything faster is a reflection or a swapped marker
_BUNCHING_S = 0.05  # samples are stamped on arrival, so two may be stamped almost together


def interpolate(times: Array, points: Array, at: Array) -> Array:
    """Positions at the times `at`; NaN outside the samples and within long dropouts."""
    valid = np.isfinite(points).all(axis=1)
    times, points = times[valid], points[valid]
    if len(times) < 2:
        return np.full((len(at), points.shape[1]), np.nan)
    result = np.column_stack([np.interp(at, times, axis, np.nan, np.nan) for axis in points.T])
    after = np.searchsorted(times, at).clip(1, len(times) - 1)
    result[times[after] - times[after - 1] > MAX_DROPOUT_S] = np.nan
    return result


def velocity(times: Array, points: Array, at: Array) -> Array:
    """Centred velocity in cm/s: v(t) = (x(t + w/2) - x(t - w/2)) / w, w = SPEED_WINDOW_S."""
    half = SPEED_WINDOW_S / 2
    ends = interpolate(times, points, np.concatenate([at - half, at + half]))
    return (ends[len(at) :] - ends[: len(at)]) / SPEED_WINDOW_S


class Path:
    """The recent valid positions. Queries see only the samples from before a given time."""

    def __init__(self, space: Space | None) -> None:
        self._dims = 2 if space is None else space.centers.shape[1]
        self._times: list[float] = []
        self._samples: list[Tracked] = []
        self._moved: list[float] = []  # when each sample's position was first reported
        self._newest = (math.nan, tuple[float, ...]())

    def add(self, sample: Position) -> Tracked | None:
        """Keep a sample, unless it is lost, out of order or an impossible jump."""
        point = (sample.position or ())[: self._dims]
        if len(point) < self._dims or not all(map(math.isfinite, (sample.time, *point))):
            return None
        if self._samples:
            elapsed = sample.time - self._times[-1]
            reach = MAX_SPEED_CM_S * max(elapsed, _BUNCHING_S)
            jumped = math.dist(point, self._samples[-1].position) > reach
            if elapsed <= 0 or (jumped and elapsed < MAX_DROPOUT_S):
                return None
        tracked = Tracked(sample.time, point, *self._movement(sample.time, point))
        if point != self._newest[1]:
            self._newest = sample.time, point
        self._moved.append(self._newest[0])
        self._times.append(sample.time)
        self._samples.append(tracked)
        return tracked

    def latest(self, before: float) -> Tracked | None:
        """The newest sample, or None if tracking has been lost."""
        index = bisect_left(self._times, before) - 1
        if index < 0 or before - self._times[index] > MAX_DROPOUT_S:
            return None
        return self._samples[index]

    def repeated_s(self, sample: Tracked) -> float:
        """For how long the tracker had reported exactly this sample's position."""
        return sample.time - self._moved[bisect_left(self._times, sample.time)]

    def between(self, start: float, end: float) -> tuple[Array, Array]:
        span = slice(bisect_left(self._times, start), bisect_left(self._times, end))
        points = np.array([sample.position for sample in self._samples[span]])
        return np.array(self._times[span]), points.reshape(-1, self._dims)

    def forget(self, before: float) -> None:
        count = bisect_left(self._times, before)
        del self._times[:count], self._samples[:count], self._moved[:count]

    def _movement(self, time: float, point: tuple[float, ...]) -> tuple[float | None, float | None]:
        index = bisect_left(self._times, time - SPEED_WINDOW_S - 1e-6)
        if index == len(self._times) or time - self._times[index] < SPEED_WINDOW_S / 4:
            return None, None
        earlier = self._samples[index]
        step = [now - then for now, then in zip(point, earlier.position, strict=True)]
        heading = math.atan2(step[1] if self._dims == 2 else 0.0, step[0])
        return math.hypot(*step) / (time - earlier.time), heading
