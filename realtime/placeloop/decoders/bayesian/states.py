"""A space's headings and bins, with the kernel that smooths over them."""

from itertools import pairwise

import numpy as np

from placeloop.core.messages import Array
from placeloop.decoders.bayesian._kernels import smooth
from placeloop.decoders.bayesian.diagonals import as_diagonals
from placeloop.spaces import Space

_HEADING_CONCENTRATION = 3.0


class StateGrid:
    """The state kernel is K(x, θ) = K(x) [1 - d + d exp(κ (cos θ - 1))], for directionality d.

    With d = 0 headings are dropped, and a state is just a bin.
    """

    def __init__(
        self, space: Space, bandwidth_cm: float, directionality: float, cutoff: float
    ) -> None:
        self.space = space
        self.bins = len(space.centers)
        self.headings = space.headings if directionality > 0 else 1
        self.size = self.headings * self.bins

        angles = np.arange(self.headings) * 2 * np.pi / self.headings
        similarity = np.exp(_HEADING_CONCENTRATION * (np.cos(angles[:, None] - angles) - 1))
        mixing = 1 - directionality * (1 - similarity)
        matrices = space.smoothing(bandwidth_cm, cutoff)
        passes = [as_diagonals(matrix) for matrix in matrices]
        for earlier, later in pairwise(passes):
            later.stretches[:, 2] += earlier.stretches[-1, 2:].sum()
        self._kernel = (
            np.cumsum([0, *(len(each.stretches) for each in passes)]),
            np.concatenate([each.stretches for each in passes]),
            np.concatenate([each.values for each in passes]),
            mixing.astype(np.float32),
        )

        # x, y and heading of each state, scaled so that a distance of 1 is one bandwidth.
        self.places = np.zeros((self.size, 4), np.float32)
        scaled = np.tile(space.centers / bandwidth_cm, (self.headings, 1))
        self.places[:, : scaled.shape[1]] = scaled
        circle = np.sqrt(_HEADING_CONCENTRATION) * np.column_stack([np.cos(angles), np.sin(angles)])
        self.places[:, 2:] = np.repeat(circle, self.bins, axis=0)

    def locate(self, points: Array, velocities: Array) -> Array:
        """The state of each finite movement; -1 outside the space."""
        return self.with_headings(self.space.locate(points), points, velocities)

    def with_headings(self, bins: Array, points: Array, velocities: Array) -> Array:
        if self.headings == 1:
            return bins
        return np.where(bins < 0, -1, self.space.heading(points, velocities) * self.bins + bins)

    def smooth_into(self, histogram: Array, out: Array) -> None:
        """Apply the kernel without allocating. `histogram` is left at zero, ready for reuse."""
        smooth(histogram, *self._kernel, out)

    def smoothed(self, histogram: Array) -> Array:
        out = np.empty(self.size, np.float32)
        self.smooth_into(histogram.astype(np.float32), out)
        return out
