"""Intan's RHD and RHS recordings, in one file a minute, or with a file for each signal or channel.

neo reads the header. It would refuse a file whose last block is cut, and cannot join files.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.messages import Array, Ttl
from placeloop.recordings.format import Format
from placeloop.recordings.formats.common import (
    channel_numbers,
    choose_stream,
    edges_of,
    in_natural_order,
    passed_over,
)
from placeloop.recordings.reading import Reading
from placeloop.recordings.recording import Recording, Signal
from placeloop.recordings.rows import FileRows, Rows, Stitched, batches, end_to_end
from placeloop.storage.folders import inside

_MICROVOLTS, _ZERO = 0.195, 32_768
_DIGITAL, _DIGITAL_NAME = "USB board digital input channel", "DIN|DIGITAL-IN"
_MAGIC = {".rhd": b"\x02\x27\x91\xc6", ".rhs": b"\xac\x27\x91\xd6"}
Parts = tuple[Rows, Rows, Rows | None]  # samples, sample numbers and digital words


def read_intan(path: Path, marker: Path, reading: Reading) -> Recording:
    sessions, notes = defaultdict(list), list[str]()
    for file in in_natural_order(marker.parent.glob(f"[!.]*{marker.suffix}")):
        sessions[re.sub(r"_[0-9]{6}_[0-9]{6}$", "", file.stem)].append(file)
    opened = next((name for name, files in sessions.items() if path in files), None)
    files = sessions[choose_stream(path, sessions, reading.stream or opened, notes)]
    headers = [_Header(inside(file.parent, file.name)) for file in files]
    names, rate = headers[0].names, headers[0].rate
    if not names or any((each.names, each.rate) != (names, rate) for each in headers):
        raise ValueError("its files differ in their channels; put each session in its own folder")
    notes += passed_over("inputs and outputs", headers[0].others)
    parts = [each.apart() if each.path.stem == "info" else each.attached(notes) for each in headers]
    rows, numbers, words = (
        end_to_end([each for each in column if each is not None])
        for column in zip(*parts, strict=True)
    )
    count = min(len(rows), len(numbers))
    samples = Stitched.numbered(rows, count, lambda row: int(numbers[row : row + 1][0]))
    gains, start = np.full(len(names), _MICROVOLTS, np.float32), int(numbers[:1][0]) / rate
    places, lines, highs = edges_of(batches(words))
    times = start + samples.place_rows(places) / rate
    edges = zip(times.tolist(), lines.tolist(), highs.tolist(), strict=True)
    return Recording(
        path,
        Signal(samples, rate, start, gains, channel_numbers(names, 0), names),
        changes=[Ttl(time, 0, line, high) for time, line, high in edges],
        notes=tuple(notes),
    )


FORMAT = Format(read_intan, tuple(_MAGIC), whole_folder=True, rank=57)


class _Header:
    def __init__(self, path: Path) -> None:
        from neo.rawio import intanrawio

        with path.open("rb") as file:
            if file.read(4) != _MAGIC[path.suffix.lower()]:
                raise ValueError(f"{path.name} does not begin as Intan's files do")
        read = intanrawio.read_rhd if path.suffix.lower() == ".rhd" else intanrawio.read_rhs
        facts, self._channels, self._block, self._offset, *_ = read(path, "header-attached")
        self.path, self.rate = path, float(facts["sampling_rate"])
        self.names = tuple(
            each["native_channel_name"] for each in self._channels if each["signal_type"] == 0
        )
        self.others = [
            name
            for each in self._channels
            if not re.match(_DIGITAL_NAME, name := each["native_channel_name"])
            and name not in self.names
        ]

    def attached(self, notes: list[str]) -> Parts:
        """The header is followed by blocks, each with a run of samples from every channel."""
        blocks = FileRows.raw(self.path, self._block, offset=self._offset)
        length = blocks.dtype["timestamp"].shape[0]
        if (self.path.stat().st_size - self._offset) % blocks.dtype.itemsize:
            notes.append(f"the last block of {self.path.name} is cut, and is left out.")

        def rows_of(columns: Any) -> Rows:
            def read(first: int, last: int) -> Array:
                some = blocks[first // length : -(-last // length)]
                return columns(some)[first % length :][: last - first]

            return Rows(read, len(blocks) * length)

        def samples(some: Array) -> Array:
            stored = np.column_stack([some[name].ravel() for name in self.names])
            return (stored ^ _ZERO).view(np.int16)

        words = rows_of(lambda some: some[_DIGITAL].ravel())
        numbers = rows_of(lambda some: some["timestamp"].ravel())
        return rows_of(samples), numbers, words if _DIGITAL in (blocks.dtype.names or ()) else None

    def apart(self) -> Parts:
        """info.rhd has only the header."""

        def table(name: str, dtype: str, *row: int) -> Any:
            file = inside(self.path.parent, f"{name}.dat")
            return FileRows.raw(file, dtype, row) if file.is_file() else None

        def together(tables: list[Any], join: Any) -> Rows:
            count = min(map(len, tables))
            return Rows(lambda first, last: join([each[first:last] for each in tables]), count)

        numbers, samples = table("time", "<i4"), table("amplifier", "<i2", len(self.names))
        channels = [table(f"amp-{name}", "<i2") for name in self.names]
        if numbers is None or (samples is None and None in channels):
            raise ValueError(
                "time.dat or the amplifier's .dat is missing; put it beside the header"
            )
        lines = {
            each["native_order"]: line
            for each in self._channels
            if (line := table(f"board-{each['native_channel_name']}", "<u2")) is not None
            and re.match(_DIGITAL_NAME, each["native_channel_name"])
        }
        words = table("digitalin", "<u2")
        if lines:
            weights = 1 << np.array(list(lines))
            words = together(list(lines.values()), lambda states: weights @ np.sign(states))
        return together(channels, np.column_stack) if samples is None else samples, numbers, words
