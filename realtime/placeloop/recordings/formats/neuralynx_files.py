"""The records of Neuralynx's files."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.messages import Array
from placeloop.recordings.rows import FileRows, Rows, batches, end_to_end
from placeloop.storage.folders import inside

SAMPLES, _HEADER_BYTES = 512, 16_384
_LONGEST_PAUSE_US = 86_400_000_000
_SCALES = ("ADBitVolts", "SamplingFrequency", "InputInverted")
_STAMP = ("stamp", "<u8")
_SPIKE = [_STAMP, ("electrode", "V4"), ("cell", "<u4"), ("features", "V32")]
RECORDS: dict[str, list[Any]] = {
    ".ncs": [_STAMP, ("channel", "V8"), ("valid", "<u4"), ("samples", "<i2", SAMPLES)],
    ".ntt": [*_SPIKE, ("samples", "<i2", (32, 4))],
    ".nst": [*_SPIKE, ("samples", "<i2", (32, 2))],
    ".nse": [*_SPIKE, ("samples", "<i2", (32, 1))],
    ".nev": [
        *(("packet", "V6"), _STAMP, ("id", "V2")),
        *(("word", "<u2"), ("extra", "V38"), ("text", "S128")),
    ],
    ".nvt": [("packet", "V6"), _STAMP, ("points", "V1602"), ("xy", "<i4", 2), ("rest", "V204")],
}


@dataclass(frozen=True)
class Entity:
    """A channel, electrode, tracker or list of events, with the files that it was continued in."""

    name: str
    origin: Path
    header: dict[str, str]
    records: Rows

    def numbers(self, key: str) -> list[float]:
        return [float(each) for each in self.header[key].split()]

    def microvolts(self) -> Array:
        """Of one stored unit, for each wire."""
        return np.array(self.numbers("ADBitVolts")) * 1e6

    def measured(self, measure: Callable[[Array], list[Any]]) -> list[Array]:
        """The columns that `measure` makes of the records, which are never all in memory."""
        parts = ([np.array(each) for each in measure(batch)] for batch in batches(self.records))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def columns(self, *fields: str) -> list[Array]:
        return self.measured(lambda records: [records[each] for each in fields])


def entities(files: Iterable[Path], notes: list[str]) -> dict[str, list[Entity]]:
    """Those that have any records, by suffix. TT1_0001.ntt goes on from TT1.ntt."""
    parts, empty = defaultdict(list), []
    for file in files:
        if (suffix := file.suffix.lower()) in RECORDS and not file.name.startswith("._"):
            if len(records := _records(inside(file.parent, file.name), notes)):
                parts[suffix, re.sub(r"_0[0-9]{3}$", "", file.stem)].append((file, records))
            else:
                empty.append(file.name)
    if empty:
        notes.append(f"these files hold no records: {', '.join(empty)}.")
    found = defaultdict(list)
    for (suffix, name), own in parts.items():
        own.sort(key=lambda each: int(each[1][:1]["stamp"][0]))
        first, *others = (_header(file) for file, _ in own)
        if any(each.get(key) != first.get(key) for each in others for key in _SCALES):
            raise ValueError(
                f"the files of {name} differ in gain or rate; put each session in its own folder"
            )
        found[suffix].append(Entity(name, own[0][0], first, end_to_end([each for _, each in own])))
    return found


def _header(file: Path) -> dict[str, str]:
    with file.open("rb") as opened:
        text = opened.read(_HEADER_BYTES).replace(b"\0", b"").decode("latin-1")
    if "neuralynx" not in text.lower() and not text.startswith("####"):
        raise ValueError(f"{file.name} has no Neuralynx header; move it to another folder")
    pairs = re.findall(r"^[ \t]*-(\w+)[ \t]+([^\r\n]*)", text, re.M)
    return {key: " ".join(value.split()) for key, value in pairs}


def _records(file: Path, notes: list[str]) -> Rows:
    table = FileRows.raw(file, RECORDS[file.suffix.lower()], offset=_HEADER_BYTES)
    count, last = len(table), table[-2:]
    spare = max(file.stat().st_size - _HEADER_BYTES, 0) % table.dtype.itemsize
    if count > 1 and not 0 < int(last["stamp"][1]) < int(last["stamp"][0]) + _LONGEST_PAUSE_US:
        count, spare = count - 1, 1  # it holds zeros or noise
    if spare:
        notes.append(f"the last record of {file.name} is damaged, and is left out.")
    return Rows(lambda first, end: table[first:end], count)
