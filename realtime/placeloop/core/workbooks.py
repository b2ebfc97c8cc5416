"""An Excel workbook as the text of a table."""

import csv
import io
import warnings
import zipfile
from datetime import date, time
from pathlib import Path

from placeloop.core.errors import InputError


def first_sheet(path: Path, max_bytes: int, notes: list[str]) -> str:
    """As CSV, with the values that its formulas last had. No formula is run."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(each.file_size for each in archive.infolist())
    refusal = InputError(
        f"{path}: holds over {max_bytes / 1e6:g} MB; save only the columns needed."
    )
    if unpacked > max_bytes:
        raise refusal
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # of styles, which do not matter here
        sheet, *others = load_workbook(file, read_only=True, data_only=True).worksheets
        sheet.reset_dimensions()  # some programs state them wrongly
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        for row in sheet.iter_rows(values_only=True):
            writer.writerow(map(_as_text, row))
            if text.tell() > max_bytes:
                raise refusal
    if others:
        names = ", ".join(each.title for each in others)
        notes.append(f"only its first sheet is read; save another as CSV to use that: {names}.")
    return text.getvalue()


def _as_text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
