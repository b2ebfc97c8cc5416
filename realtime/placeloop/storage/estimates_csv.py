"""Estimates as a table for other programs."""

from pathlib import Path

import numpy as np

from placeloop.messages import Array


def write_estimates(path: Path, times: Array, positions: Array) -> None:
    header = ",".join(["time", "x", "y"][: 1 + positions.shape[1]])
    formats = ["%.6f", *["%.4f"] * positions.shape[1]]
    np.savetxt(path, np.column_stack([times, positions]), formats, ",", header=header, comments="")
