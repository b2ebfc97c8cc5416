"""Position from a CSV or TSV table of time (s), x and y (cm), however it was saved."""

import csv
import io
import math
import re
from pathlib import Path

import numpy as np

from placeloop.errors import InputError
from placeloop.messages import Array
from placeloop.text_files import read_text

_MAX_BYTES = 500_000_000
_HEADER_SEARCH_LINES = 50
_COLUMNS = {
    "time": r"(t|time|times|timestamps?|seconds)(s|sec|seconds)?",
    "x": r"(x|posx|xpos|positionx|xposition|position)(cm)?",
    "y": r"(y|posy|ypos|positiony|yposition)(cm)?",
}
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}


def read_position_table(path: Path) -> tuple[Array, Array]:
    """Times in order, and positions with NaN where a cell is empty."""
    lines = read_text(path, _MAX_BYTES).split("\n")
    try:
        header, delimiter, columns, width = _find_header(path, lines)
        reader = csv.reader(
            io.StringIO("\n".join(lines[header + 1 :])), delimiter=delimiter, skipinitialspace=True
        )
        rows = [
            _parse_row(cells, columns, width, f"{path}, line {header + 1 + reader.line_num}")
            for cells in reader
            if "".join(cells).strip() and not cells[0].startswith("# ")
        ]
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}); save it as CSV.") from error
    if not rows:
        raise InputError(f"{path}: has a header but no rows; export the positions again.")
    table = np.array(rows)
    table = table[np.argsort(table[:, 0], kind="stable")]
    return table[:, 0].copy(), table[:, 1:].copy()


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, dict[str, int], int]:
    """Its line, the delimiter, the column of each role, and the number of columns."""
    for number, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in ",;\t| ":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            names = [re.sub(r"[\W_]", "", cell).lower() for cell in cells]
            found = {
                role: [index for index, name in enumerate(names) if re.fullmatch(pattern, name)]
                for role, pattern in _COLUMNS.items()
            }
            if not (found["time"] and found["x"]):
                continue
            if twice := [role for role, indices in found.items() if len(indices) > 1]:
                raise InputError(
                    f"{path}, line {number + 1}: several columns could be {twice[0]}; keep one."
                )
            unclear = [cell for cell, name in zip(cells, names, strict=True) if name[:1] == "y"]
            if unclear and not found["y"]:
                raise InputError(
                    f"{path}: the column {unclear[0]!r} may be y; name it y, in cm, or remove it."
                )
            return number, delimiter, {role: at[0] for role, at in found.items() if at}, len(cells)
    raise InputError(
        f"{path}: found no header with the columns time, x and (in two dimensions) y; the file "
        f"begins {lines[0][:60]!r}. Name them so, with time in seconds and position in cm."
    )


def _parse_row(cells: list[str], columns: dict[str, int], width: int, place: str) -> list[float]:
    if "".join(cells[width:]).strip():
        raise InputError(f"{place}: has more cells than the header; use a point for decimals.")
    values = []
    for role, index in columns.items():
        cell = cells[index].strip() if index < len(cells) else ""
        number = cell.replace("\N{MINUS SIGN}", "-").replace(",", ".")
        try:
            value = math.nan if cell.lower() in _MISSING else float(number)
        except ValueError:
            value = None
        if value is None or (role == "time" and not math.isfinite(value)):
            raise InputError(
                f"{place}: {role} is {cell[:40]!r}. Write a plain number, without a unit or a "
                "thousands separator."
            )
        values.append(value)
    return values
