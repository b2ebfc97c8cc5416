"""Sparse matrices stored as stretches of diagonal.

On any grid or track, neighbouring bins have nearby numbers, so smoothing and movement are a few
long diagonals. Multiplying by those needs no indirect addressing, and vectorises.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from placeloop.core.compiled import lean_kernel
from placeloop.core.messages import Array

_MAX_HOLE = 16  # multiplying this many zeros is cheaper than starting another stretch


class Diagonals(NamedTuple):
    stretches: Array  # rows of (first row, first column, first value, length)
    values: Array


def as_diagonals(matrix: sparse.sparray) -> Diagonals:
    entries = sparse.coo_array(matrix)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    offsets = entries.col.astype(np.int64) - entries.row
    order = np.lexsort((entries.row, offsets))
    rows, offsets, data = entries.row[order], offsets[order], entries.data[order]
    breaks = np.flatnonzero((np.diff(offsets) != 0) | (np.diff(rows) > _MAX_HOLE)) + 1

    stretches, values, used = [], [np.zeros(0, np.float32)], 0
    for members in np.split(np.arange(len(rows)), breaks) if len(rows) else []:
        first = rows[members[0]]
        stretch = np.zeros(rows[members[-1]] - first + 1, np.float32)
        stretch[rows[members] - first] = data[members]
        stretches.append((first, first + offsets[members[0]], used, len(stretch)))
        values.append(stretch)
        used += len(stretch)
    # Unsigned indices spare the compiled loop its check for negative ones.
    return Diagonals(np.array(stretches, np.uint64).reshape(-1, 4), np.concatenate(values))


def entries_of(stretches: Array) -> tuple[Array, Array]:
    """The row and the column of each value."""
    row, column, first, length = stretches.astype(np.int64).T
    steps = np.arange(length.sum()) - np.repeat(first, length)
    return np.repeat(row, length) + steps, np.repeat(column, length) + steps


@lean_kernel
def multiply(stretches: Array, values: Array, source: Array, out: Array, transposed: bool) -> None:
    """out = matrix @ source."""
    for row in range(len(out)):
        out[row] = 0
    for index in range(len(stretches)):
        row, column = stretches[index, 0], stretches[index, 1]
        if transposed:
            row, column = column, row
        first, length = stretches[index, 2], stretches[index, 3]
        for step in range(length):
            out[row + step] += values[first + step] * source[column + step]
