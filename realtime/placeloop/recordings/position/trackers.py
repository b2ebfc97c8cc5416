"""The files of trackers that are no tables with a header."""

import io
import pickle
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from placeloop.core.messages import Array
from placeloop.recordings.formats.neuralynx_files import Entity, entities
from placeloop.recordings.hdf5 import open_hdf5, text, whole
from placeloop.recordings.recording import Markers
from placeloop.recordings.rows import FileRows, text_rows

_MAX_HEADER_BYTES = 65_536
_AXONA_LOST = 1023
_WHL_HZ = 39.0625  # a row for every 32 samples of the usual LFP


def read_pose_hdf5(path: Path) -> Markers:
    with open_hdf5(path) as file:
        if "tracks" in file:  # SLEAP: (tracks, 2, nodes, frames)
            tracks, names = whole(file["tracks"]), list(map(text, whole(file["node_names"])))
            animals = [f"{text(name)}." for name in whole(file["track_names"])]
            scores = (
                whole(file["point_scores"]) if "point_scores" in file else tracks[:, 0] * np.nan
            )
            places = {
                (animals[track] if len(tracks) > 1 else "") + name: (track, node)
                for track in range(len(tracks))
                for node, name in enumerate(names)
            }
            return Markers(
                path,
                {name: tracks[track, :, node].T for name, (track, node) in places.items()},
                {name: scores[place] for name, place in places.items()},
                cm_per_unit=None,
            )
        group: Any = next(iter(file.values()), {})
        if "table" not in group:
            raise ValueError("it is neither SLEAP's analysis file nor DeepLabCut's table")
        table = whole(group["table"])
        labels = _PlainData(io.BytesIO(group["table"].attrs["values_block_0_kind"])).load()
    columns = dict(zip((label[1:] for label in labels), table["values_block_0"].T, strict=True))
    parts = {".".join(label[:-1]): label[:-1] for label in columns}
    points, scores = {}, {}
    for name, key in parts.items():
        points[name] = np.column_stack([columns[*key, "x"], columns[*key, "y"]])
        if (*key, "likelihood") in columns:
            scores[name] = columns[*key, "likelihood"]
    return Markers(path, points, scores, frames=table["index"], cm_per_unit=None)


class _PlainData(pickle.Unpickler):
    """pandas pickles its column names. Without any class or function, a pickle can run nothing."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise ValueError(f"its column names ask to run {module}.{name}")


def read_trodes(path: Path) -> Markers:
    head, offset = file_head(path, b"<End settings>\n")
    settings = {key.lower(): value for key, value in re.findall(r"^([^:\n]+): *(.*)$", head, re.M)}
    fields = re.findall(r"<(\w+) (u?int(?:8|16|32|64)|double)>", settings["fields"])
    table = FileRows.raw(path, fields, offset=offset)[:]
    points = {
        f"led{number}": _seen(table[f"xloc{ending}"], table[f"yloc{ending}"], lost=0)
        for number, ending in ((1, ""), (2, "2"))
        if f"xloc{ending}" in dict(fields)
    }
    scale = float(settings.get("pixel scale", "0").split()[0])
    times = table["time"] / float(settings["clockrate"])
    return Markers(path, points, times=times, cm_per_unit=1 / scale if scale > 0 else None)


def neuralynx_markers(tracker: Entity) -> Markers:
    stamps, pixels = tracker.columns("stamp", "xy")
    points = {"head": _seen(pixels[:, 0], pixels[:, 1], lost=0)}
    return Markers(tracker.origin, points, times=stamps / 1e6, cm_per_unit=None)


def read_nvt(path: Path) -> Markers:
    notes: list[str] = []
    if not (found := entities([path], notes)[".nvt"]):
        raise ValueError("it holds no frame")
    return replace(neuralynx_markers(found[0]), notes=tuple(notes))


def read_whl(path: Path, stated_hz: float = 0.0) -> Markers:
    """Each row has x and y of two LEDs. The file states neither their rate nor their unit."""
    rate = stated_hz if 0 < stated_hz < 10_000 else _WHL_HZ
    notes = [f"{path.name} is taken to have {rate:g} rows a second, unless --frame-rate is given."]
    rows = text_rows(path, notes)
    if rows.shape[1] not in (2, 4):
        raise ValueError(f"{path.name} has {rows.shape[1]} columns, and not x and y of each LED")
    pairs = enumerate(np.split(rows, rows.shape[1] // 2, axis=1), 1)
    points = {f"led{number}": _seen(each[:, 0], each[:, 1], lost=-1) for number, each in pairs}
    times = np.arange(len(rows)) / rate
    return Markers(path, points, times=times, cm_per_unit=None, notes=tuple(notes))


def axona_header(path: Path) -> tuple[dict[str, str], int]:
    """Each key's first word, and where the data start."""
    head, offset = file_head(path, b"data_start")
    if negative := re.search(r"^(num_\w+) +-", head, re.M):
        raise ValueError(f"{negative[1]} is negative in {path.name}")
    return dict(re.findall(r"^(\w+) +(\S+)", head, re.M)), offset


def read_axona_position(path: Path) -> Markers:
    header, offset = axona_header(path)
    rows = FileRows.raw(path, ">u2", (10,), offset)[: int(header["num_pos_samples"])]
    points = {f"led{n}": _seen(rows[:, 2 * n], rows[:, 2 * n + 1], _AXONA_LOST) for n in (1, 2)}
    scale = float(header["pixels_per_metre"])
    times = np.arange(len(rows)) / float(header["sample_rate"])
    return Markers(path, points, times=times, cm_per_unit=100 / scale if scale > 0 else None)


def file_head(path: Path, ending: bytes, most: int = _MAX_HEADER_BYTES) -> tuple[str, int]:
    """The text before `ending`, and where the data start."""
    with path.open("rb") as file:
        head, found, _ = file.read(most).partition(ending)
    if not found:
        raise ValueError(f"its header does not end within {most} bytes")
    return head.decode("latin-1").replace("\r", ""), len(head + found)


def _seen(x: Any, y: Any, lost: int) -> Array:
    return np.where(((x == lost) & (y == lost))[:, None], np.nan, np.column_stack([x, y]))
