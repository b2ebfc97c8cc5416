"""Results as CSV tables for other programs."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.messages import Array


def write_estimates(path: Path, times: Array, positions: Array) -> None:
    header = ",".join(["time", "x", "y"][: 1 + positions.shape[1]])
    formats = ["%.6f", *["%.4f"] * positions.shape[1]]
    np.savetxt(path, np.column_stack([times, positions]), formats, ",", header=header, comments="")


def write_table(path: Path, rows: Sequence[Mapping[str, Any]], first: Sequence[str] = ()) -> None:
    """The columns are `first`, and then the rows' keys in the order in which they first appear."""
    columns = list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    with path.open("w", newline="", encoding="utf-8") as file:
        lines: list[list[Any]] = [
            columns,
            *([row.get(column) for column in columns] for row in rows),
        ]
        csv.writer(file).writerows([_as_text(cell) for cell in line] for line in lines)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell
