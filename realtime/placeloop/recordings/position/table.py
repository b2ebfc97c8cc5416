"""Position from a table: a plain one, or that of Bonsai, DeepLabCut or SLEAP."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import Array
from placeloop.core.settings import suggest
from placeloop.core.table_cells import Table
from placeloop.recordings.position.markers import CM_PER_UNIT
from placeloop.recordings.recording import Markers

_PIXELS = {"px", "pix", "pixel", "pixels"}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
_TIME = {"t", "time", "times", "timestamp", "timestamps", "stamp", "datetime"}
_FRAME = re.compile(r"frames?( (idx|index|number|no|id))?|coords")
_FILLERS = {"pos", "position", "loc", "coord", "coordinate", "in"}
_BONSAI = re.compile(r"(Value|Item[0-9]|Centroid)\.", re.I)
_REMEDY = "Name the columns time, x and y, in seconds and cm, or choose them with --columns."


@dataclass(frozen=True)
class _Column:
    """`role` is time, frame, x, y, score or track. `unit` is s or cm for 1, and None for pixels."""

    index: int
    role: str
    marker: str = ""
    unit: float | None = 1.0


def read_position_table(path: Path, columns: str | None = None) -> Markers:
    if columns:
        table, found = _chosen_columns(path, [name.strip() for name in columns.split(",")])
    else:
        table = Table(path, _is_header, _REMEDY)
        found = _columns(_names(table))
    in_pixels = any(each.role in ("score", "track") for each in found) or any(
        _BONSAI.match(table.header[each.index]) for each in found if each.role == "x"
    )
    keys = [(each.role, each.marker) for each in found]
    if twice := [role for role, marker in keys if keys.count((role, marker)) > 1]:
        raise InputError(f"{path}: several columns could be {twice[0]}; choose with --columns.")
    lines, texts = table.texts(*(each.index for each in found))
    cells = dict(zip(keys, texts, strict=True))
    units = {k: c.unit for k, c in zip(keys, found, strict=True)}
    points, scores, scales = {}, {}, set()
    for marker in [marker for role, marker in keys if role == "x"]:
        axes = [(axis, marker) for axis in "xy" if (axis, marker) in cells]
        points[marker] = np.column_stack([table.numbers(key[0], lines, cells[key]) for key in axes])
        scales |= {units[key] for key in axes}
        if ("score", marker) in cells:
            scores[marker] = table.numbers("likelihood", lines, cells["score", marker])
    if len(scales) > 1 or any(role == "y" and marker not in points for role, marker in keys):
        names = ", ".join(table.header[each.index] for each in found if each.role in "xy")
        raise InputError(f"{path}: the columns {names} differ in unit or name. {_REMEDY}")
    times = frames = None
    if ("time", "") in cells:
        times = table.times("time", lines, cells["time", ""]) * (units["time", ""] or 1)
    elif ("frame", "") in cells:
        frames = table.times("frame", lines, cells["frame", ""])
        if (frames < 0).any():
            raise InputError(f"{path}: has a negative frame number; count frames from 0.")
    scale = None if in_pixels else scales.pop()
    markers = Markers(path, points, scores, times, frames, scale, table.dated)
    return _by_track(markers, cells["track", ""]) if ("track", "") in cells else markers


def read_columns(path: Path, names: list[str]) -> dict[str, tuple[Array, Array]]:
    """Each named column's times and values, from a table with a time in seconds."""
    table = Table(
        path,
        lambda cells: len(cells) > 1 and any(each.role == "time" for each in _columns(cells)),
        "Give it a column called time, in seconds.",
    )
    clock = next(each for each in _columns(table.header) if each.role == "time")
    lines, (stamps, *texts) = table.texts(clock.index, *(_find(table, name) for name in names))
    times = table.times("time", lines, stamps) * (clock.unit or 1)
    if table.dated:
        raise InputError(f"{path}: its times are dates; give seconds on the recording's clock.")
    order = np.argsort(times, kind="stable")
    return {
        name: (times[order], table.numbers(name, lines, cells)[order])
        for name, cells in zip(names, texts, strict=True)
    }


def _is_header(cells: list[str]) -> bool:
    roles = {each.role for each in _columns(cells)}
    return "x" in roles and (bool(roles & {"time", "frame"}) or "y" in roles)


def _names(table: Table) -> list[str]:
    """DeepLabCut spreads a name over rows: the individual, the body part and the coordinate."""
    rows = [row for row in table.above if row[0].lower() in ("individuals", "bodyparts")]
    parts = zip(*rows, table.header, strict=False)
    return [table.header[0], *(".".join(names) for names in list(parts)[1:])]


def _columns(names: list[str]) -> list[_Column]:
    return [each for index, name in enumerate(names) if (each := _column(index, name))]


def _column(index: int, name: str) -> _Column | None:
    if tracked := re.fullmatch(r"(.+)\.(x|y|score|likelihood)", name, re.I):
        role = tracked[2].lower()
        return _Column(index, role if role in "xy" else "score", tracked[1])
    spaced = re.sub(
        r"(?i)^(pos|position)?([xy])(pos|position|loc)?(cm)?(?=[0-9]*$)", r"\2 \4", name
    )
    words = re.findall(r"[^\W_0-9]+|[0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", spaced).lower())
    if words == ["track"]:
        return _Column(index, "track")
    if _FRAME.fullmatch(" ".join(words)):
        return _Column(index, "frame")
    rest = [word for word in words if word not in _SECONDS and word not in ("value", "in")]
    if set(rest) <= _TIME and (rest or words == ["seconds"]):
        return _Column(index, "time", unit=next((_SECONDS[w] for w in words if w in _SECONDS), 1.0))
    stated = next((CM_PER_UNIT[word] for word in words if word in CM_PER_UNIT), 1.0)
    unit = None if _PIXELS & set(words) else stated
    rest = [word for word in words if word not in {*_FILLERS, *_PIXELS, *CM_PER_UNIT}]
    axis = next((word for word in rest if word in ("x", "y")), None)
    if axis is None:
        return _Column(index, "x", "", unit) if "position" in words and not rest else None
    rest.remove(axis)
    return _Column(index, axis, "".join(rest), unit)


def _chosen_columns(path: Path, names: list[str]) -> tuple[Table, list[_Column]]:
    """Time, x and perhaps y. With numbers, the table needs no header."""
    if len(names) not in (2, 3):
        raise InputError("--columns takes time and x, and in two dimensions y, as in 3,1,2.")
    if all(re.fullmatch("[1-9][0-9]{0,3}", name) for name in names):
        indices = [int(name) - 1 for name in names]
        table = Table(
            path,
            lambda cells: len(cells) > max(indices) and _looks_numeric(cells[indices[1]]),
            "Check the numbers in --columns.",
        )
        table.first_row -= 1
        return table, [_Column(*each) for each in zip(indices, ("time", "x", "y"), strict=False)]
    table = Table(
        path,
        lambda cells: names[0].casefold() in map(str.casefold, cells),
        f'No column is called "{names[0]}"; check --columns.',
    )
    found = []
    for name, role in zip(names, ("time", "x", "y"), strict=False):
        known = _column(0, name)
        found.append(_Column(_find(table, name), role, unit=known.unit if known else 1.0))
    return table, found


def _looks_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"(?i)nan|[-+]?[0-9]*[.,]?[0-9]+(e[-+]?[0-9]+)?", cell))


def _find(table: Table, name: str) -> int:
    names = [cell.casefold() for cell in table.header]
    if names.count(name.casefold()) != 1:
        raise InputError(f'{table.path}: has no single column "{name}"; {suggest(name, names)}')
    return names.index(name.casefold())


def _by_track(markers: Markers, tracks: list[str]) -> Markers:
    """SLEAP gives each animal rows of its own. They become markers called TRACK.NODE."""
    if len(set(tracks)) == 1 or markers.frames is None:
        return markers
    frames, rows = np.unique(markers.frames, return_inverse=True)
    if len(set(tracks)) > 100:
        raise InputError(f"{markers.origin}: has over 100 tracks; join them in SLEAP first.")

    def spread(values: Array, own: Array) -> Array:
        result = np.full((len(frames), *values.shape[1:]), np.nan)
        result[rows[own]] = values[own]
        return result

    owns = {track: np.array(tracks) == track for track in dict.fromkeys(tracks)}
    points, scores = (
        {
            f"{track}.{name}": spread(each, own)
            for track, own in owns.items()
            for name, each in table.items()
        }
        for table in (markers.points, markers.scores)
    )
    return Markers(markers.origin, points, scores, frames=frames, cm_per_unit=None)
