"""The coarser grid on which a field of very many bins is learnt and filtered."""

import math

import numpy as np

from placeloop.core.compiled import kernel
from placeloop.core.messages import Array
from placeloop.spaces import OpenField, Space

MOST_BINS = 1600


def usual_coarsening(space: Space) -> float:
    """Rate maps are smooth, so finer bins would add cost and no knowledge."""
    bins = len(space.centers)
    return math.sqrt(bins / MOST_BINS) if isinstance(space, OpenField) and bins > MOST_BINS else 1.0


class Lattice:
    """`space` has bins `coarsening` times as wide as the run's; at 1, it is the run's own."""

    def __init__(self, fine: Space, coarsening: float) -> None:
        self.space, self.coarsening = fine, coarsening
        self.of_bin = np.arange(len(fine.centers))
        self._axes: tuple[Array, Array] | None = None
        if coarsening > 1 and isinstance(fine, OpenField):
            self.space = coarse = fine.with_bins(fine.bin_cm * coarsening)
            self.of_bin = coarse.locate(fine.centers)
            self._shape = coarse.rows, coarse.columns
            rows, columns = (
                ((np.arange(count) + 0.5) / coarsening - 0.5).clip(0, few - 1).astype(np.float32)
                for count, few in zip((fine.rows, fine.columns), self._shape, strict=True)
            )
            self._axes = rows, columns

    def refined(self, posterior: Array) -> Array:
        """On the run's bins, by bilinear interpolation. It is left to be normalised."""
        if self._axes is None:
            return posterior
        wide = _stretched(posterior.reshape(self._shape).T.copy(), self._axes[1])
        return _stretched(wide.T.copy(), self._axes[0]).ravel()


@kernel
def _stretched(table: Array, rows: Array) -> Array:
    out = np.empty((len(rows), table.shape[1]), np.float32)
    for row in range(len(rows)):
        below = int(rows[row])
        above, share = min(below + 1, len(table) - 1), np.float32(rows[row] - below)
        for column in range(table.shape[1]):
            low = table[below, column]
            out[row, column] = low + share * (table[above, column] - low)
    return out
