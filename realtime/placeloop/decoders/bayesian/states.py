"""The states that firing depends on, with the kernel that smooths over them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from placeloop.core.compiled import f32, lean_kernel
from placeloop.core.messages import Array
from placeloop.core.vectors import STRIP, read_strip, strip_of, write_strip
from placeloop.decoders.bayesian.diagonals import Diagonals, as_diagonals, multiply
from placeloop.spaces import Space

_HEADING_CONCENTRATION = 3.0
_REST_BORROWS = 0.1  # of each heading's map, for places where the animal has never stopped
_REST_APART = 6.0  # bandwidths


class Smoother(NamedTuple):
    """Matrices over bins, to apply in turn, and then `mixing` over planes."""

    passes: Diagonals
    mixing: Array


class StateGrid:
    """A state is a plane and a bin. Each heading has a plane, and rest has the last.

    While running, the kernel is K(x, θ) = K(x) [1 - d + d exp(κ (cos θ - 1))], for directionality
    d. With d = 0 all headings share one plane. What is fired at rest never reaches the others.
    """

    def __init__(
        self, space: Space, bandwidth_cm: float, directionality: float, cutoff: float
    ) -> None:
        self.space = space
        self.bins = len(space.centers)
        self.headings = headings = space.headings if directionality > 0 else 1
        self.running = headings * self.bins
        self.size = self.running + self.bins

        angles = np.arange(headings) * 2 * np.pi / headings
        similarity = np.exp(_HEADING_CONCENTRATION * (np.cos(angles[:, None] - angles) - 1))
        mixing = np.eye(headings + 1)
        mixing[:-1, :-1], mixing[-1, :-1] = 1 - directionality * (1 - similarity), _REST_BORROWS
        self.smoother = smoother_for(space, bandwidth_cm, cutoff, mixing)

        # x, y and heading of each state, scaled so that a distance of 1 is one bandwidth.
        self.places = np.zeros((self.size, 4), np.float32)
        scaled = np.tile(space.centers / bandwidth_cm, (headings + 1, 1))
        self.places[:, : scaled.shape[1]] = scaled
        circle = np.sqrt(_HEADING_CONCENTRATION) * np.column_stack([np.cos(angles), np.sin(angles)])
        self.places[:, 2:] = np.repeat([*circle, [_REST_APART, 0]], self.bins, axis=0)

    def locate(self, points: Array, velocities: Array) -> Array:
        """The running state of each finite movement; -1 outside the space."""
        bins, headings = self.space.locate(points), self.space.heading(points, velocities)
        return np.where(bins < 0, -1, headings % self.headings * self.bins + bins)

    def smoothed(self, histogram: Array) -> Array:
        out = np.empty(self.size, np.float32)
        smooth(self.smoother, histogram.astype(np.float32), out)
        return out


def smoother_for(space: Space, bandwidth_cm: float, cutoff: float, mixing: Array) -> Smoother:
    return Smoother(_passes(space, bandwidth_cm, cutoff), mixing.astype(np.float32))


@lru_cache(maxsize=16)
def _passes(space: Space, bandwidth_cm: float, cutoff: float) -> Diagonals:
    return as_diagonals(space.smoothing(bandwidth_cm, cutoff))


@lean_kernel
def blur(smoother: Smoother, plane: Array, spare: Array) -> None:
    """Smooth one plane over its bins, in place."""
    count, source, target = len(smoother.passes.strips) - 1, plane, spare
    for number in range(count):
        multiply(smoother.passes, number, 0, source, target)
        source, target = target, source
    if count % 2:
        for place in range(len(plane)):
            plane[place] = spare[place]


@lean_kernel
def smooth(smoother: Smoother, histogram: Array, out: Array) -> None:
    """Apply the whole kernel. `histogram` is spoilt."""
    planes = len(smoother.mixing)
    bins = len(out) // planes
    for plane in range(planes):
        blur(smoother, histogram[plane * bins : (plane + 1) * bins], out[:bins])
    for place in range(0, bins, STRIP):
        for plane in range(planes):
            total = strip_of(f32(0))
            for other in range(planes):
                weight = strip_of(smoother.mixing[plane, other])
                total = total + weight * read_strip(histogram, other * bins + place)
            write_strip(out[plane * bins : (plane + 1) * bins], place, total)
