"""Position from a table: a plain one, or that of a tracker."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import Array
from placeloop.core.settings import suggest
from placeloop.core.table_cells import Table
from placeloop.recordings.position.columns import (
    PIXELS,
    Column,
    columns_named,
    columns_of,
    is_eztrack,
    is_header,
    unit_in,
)
from placeloop.recordings.position.markers import on_floor
from placeloop.recordings.recording import Markers

_REMEDY = "Name the columns time, x and y, in seconds and cm, or choose them with --columns."


def read_position_table(path: Path, columns: str | None = None) -> Markers:
    if columns:
        table, found = _chosen_columns(path, [name.strip() for name in columns.split(",")])
    else:
        found = columns_of(table := Table(path, is_header, _REMEDY))
    notes = list(table.notes)
    keys = {(each.role, each.marker): each for each in reversed(found)}
    if twice := [each.role for each in found if keys[each.role, each.marker] != each]:
        raise InputError(f"{path}: several columns could be {twice[0]}; choose with --columns.")
    clocked = ("time", "") in keys or ("frame", "") in keys
    lines, texts = table.texts(*(each.index for each in found), keep_empty=not clocked)
    cells = {(each.role, each.marker): text for each, text in zip(found, texts, strict=True)}
    points, scores, axes = {}, {}, [each for each in found if each.role in ("x", "y")]
    for marker in [each.marker for each in axes if each.role == "x"]:
        own = [(axis, marker) for axis in "xyz" if (axis, marker) in cells]
        points[marker] = np.column_stack([table.numbers(key[0], lines, cells[key]) for key in own])
        if len(own) == 3:
            points[marker] = on_floor(points[marker], notes)
        if ("score", marker) in cells:
            scores[marker] = table.numbers("likelihood", lines, cells["score", marker])
    scales = {1.0 if each.unit is None else each.unit for each in axes}
    if len(scales) != 1 or any(each.marker not in points for each in axes):
        names = ", ".join(table.header[each.index] for each in axes)
        raise InputError(f"{path}: the columns {names} differ in unit or name. {_REMEDY}")
    times, frames = _clock(table, lines, cells, keys.get(("time", "")))
    unstated = all(each.unit is None for each in axes)
    scale = None if PIXELS in scales else scales.pop()
    markers = Markers(
        path,
        points,
        scores,
        times,
        frames,
        scale,
        table.dated,
        tuple(dict.fromkeys(notes)),
        unstated,
    )
    return _by_track(markers, cells["track", ""]) if ("track", "") in cells else markers


def _clock(
    table: Table, lines: list[int], cells: dict[tuple[str, str], list[str]], time: Column | None
) -> tuple[Array | None, Array | None]:
    """Each row's time and frame, as far as the table gives them."""
    times = table.times("time", lines, cells["time", ""]) * (time.unit or 1) if time else None
    if ("frame", "") not in cells or (time and not all(map(str.isdecimal, cells["frame", ""]))):
        return times, None
    frames = table.times("frame", lines, cells["frame", ""])
    if (frames < 0).any():
        raise InputError(f"{table.path}: has a negative frame number; count frames from 0.")
    if is_eztrack(table):
        _, texts = table.texts(*map(table.header.index, ("Start_Frame", "FPS")))
        first, rate = (table.times("Start_Frame or FPS", lines, each) for each in texts)
        return (frames + first) / rate if rate.all() else None, frames + first
    return times, frames - frames.min() if time else frames


def read_columns(path: Path, names: list[str]) -> dict[str, tuple[Array, Array]]:
    """Each named column's times and values, from a table with a time in seconds."""
    table = Table(
        path,
        lambda cells: len(cells) > 1 and any(each.role == "time" for each in columns_named(cells)),
        "Give it a column called time, in seconds.",
    )
    clock = next(each for each in columns_named(table.header) if each.role == "time")
    lines, (stamps, *texts) = table.texts(clock.index, *(_find(table, name) for name in names))
    times = table.times("time", lines, stamps) * (clock.unit or 1)
    if table.dated:
        raise InputError(f"{path}: its times are dates; give seconds on the recording's clock.")
    order = np.argsort(times, kind="stable")
    return {
        name: (times[order], table.numbers(name, lines, cells)[order])
        for name, cells in zip(names, texts, strict=True)
    }


def _chosen_columns(path: Path, names: list[str]) -> tuple[Table, list[Column]]:
    """Time, x and perhaps y, in the units that their names give. Numbers need no header."""
    if len(names) not in (2, 3):
        raise InputError("--columns takes time and x, and in two dimensions y, as in 3,1,2.")
    if all(re.fullmatch("[1-9][0-9]{0,3}", name) for name in names):
        indices = [int(name) - 1 for name in names]
        table = Table(
            path,
            lambda cells: len(cells) > max(indices) and _is_data(cells, indices),
            "Check the numbers in --columns.",
        )
        table.take_header_from_above(is_header)
    else:
        table = Table(
            path,
            lambda cells: names[0].casefold() in map(str.casefold, cells),
            f'No column is called "{names[0]}"; check --columns.',
        )
        indices = [_find(table, name) for name in names]
    known, found = {each.index: each for each in columns_of(table)}, []
    for index, role in zip(indices, ("time", "x", "y"), strict=False):
        own = known.get(index, Column(index, role, unit=unit_in(table.header[index], role)))
        found.append(replace(own, role="frame" if own.role == "frame" else role, marker=""))
    return table, found


def _is_data(cells: list[str], indices: list[int]) -> bool:
    """Whether a row has a position, or a time and none."""
    time, x = (cells[each] for each in indices[:2])
    return _looks_numeric(x) or (not x and _looks_numeric(time) and _looks_numeric(cells[0]))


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
