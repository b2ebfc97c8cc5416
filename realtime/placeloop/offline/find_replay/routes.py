"""The lines along which an event is scored."""

from itertools import combinations

import numpy as np

from placeloop.core.messages import Array
from placeloop.spaces import Space, Track

_FIELD_DIRECTIONS = 6


def routes_of(places: Space) -> Array:
    """Each place's distance along each route in cm, or NaN, as (routes, places).

    A field is projected on to lines in six directions. A track's routes join each pair of its ends,
    and further ones go half way round any loop.
    """
    if not isinstance(places, Track):
        angles = np.arange(_FIELD_DIRECTIONS) * np.pi / _FIELD_DIRECTIONS
        along = np.column_stack([np.cos(angles), np.sin(angles)]) @ places.centers.T
        return along - along.min(axis=1, keepdims=True)
    apart, ends = places.bin_distances, np.flatnonzero(places.neighbours().sum(axis=1) < 2)

    def between(first: int, last: int) -> Array:
        return apart[first] + apart[last] <= apart[first, last] + 1e-6

    routes = [np.where(between(a, b), apart[a], np.nan) for a, b in combinations(ends.tolist(), 2)]
    covered = np.isfinite(routes).reshape(-1, len(apart)).any(axis=0)
    while not covered.all():
        middle = int(covered.argmin())
        own = apart[middle]
        reach = np.where(own[:, None] + own <= apart + 1e-6, np.minimum(own[:, None], own), -1)
        first, last = divmod(int(reach.argmax()), len(apart))
        on_it = between(first, middle) | between(middle, last)
        routes.append(np.where(on_it, apart[first], np.nan))
        covered |= on_it & (own <= reach.max() / 2 + 1e-6)
    return np.array(routes)
