"""Neuralynx: a file of fixed records for each channel, electrode, tracker and list of events.

neo sorts channels by the alphabet, splits them by input range, gives all wires the first one's gain
and reads no stereotrode or tracker. So the files are read here, and a test compares the two.
"""

import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.messages import Array, Gap, Spikes, Ttl
from placeloop.recordings.format import Format
from placeloop.recordings.formats.common import (
    channel_numbers,
    choose_stream,
    files_like,
    in_natural_order,
    passed_over,
)
from placeloop.recordings.formats.neuralynx_files import RECORDS, SAMPLES, Entity, entities
from placeloop.recordings.position.trackers import neuralynx_markers
from placeloop.recordings.reading import Reading
from placeloop.recordings.recording import Recording, Signal
from placeloop.recordings.rows import Rows, Stitched
from placeloop.signal.electrodes import group_of

_START, _STOP = b"Starting Recording", b"Stopping Recording"
_JITTER_S = 0.0005  # of a record's timestamp, beyond which samples are missing


def read_neuralynx(path: Path, marker: Path, reading: Reading) -> Recording:
    notes: list[str] = []
    found = entities(in_natural_order(marker.parent.iterdir()), notes)
    signal = _signal(path, found[".ncs"], reading.stream, notes) if found[".ncs"] else None
    electrodes = _by_group([*found[".ntt"], *found[".nst"], *found[".nse"]], notes)
    spikes = Spikes.join([_spikes(each, group) for group, each in electrodes.items()])
    trackers = found[".nvt"]
    notes += [f"{each.name}.nvt is left out; give it with --position." for each in trackers[1:]]
    changes: list[Ttl | Gap] = [edge for each in found[".nev"] for edge in _ttls(each, notes)]
    changes += [] if signal else [gap for each in found[".nev"][:1] for gap in _pauses(each)]
    notes += passed_over("files", files_like(marker.parent, r"\._?t(64)?|\.nrd"))
    return Recording(
        path,
        signal,
        spikes.in_order(),
        electrodes={group: each.name for group, each in electrodes.items()},
        changes=changes,
        notes=tuple(notes),
        markers=neuralynx_markers(trackers[0]) if trackers else None,
    )


FORMAT = Format(read_neuralynx, tuple(RECORDS), whole_folder=True, rank=30)


def _signal(path: Path, channels: list[Entity], wanted: str | None, notes: list[str]) -> Signal:
    """Channels of one rate are a stream, whatever their input ranges."""
    streams = defaultdict(list)
    for each in channels:
        streams[f"{each.numbers('SamplingFrequency')[0]:g}Hz"].append(each)
    named = re.search(r"_([0-9.]+Hz)_", wanted or "")  # as neo calls a stream
    channels = streams[choose_stream(path, streams, named[1] if named else wanted, notes)]
    first, count = channels[0], min(len(each.records) for each in channels)
    if lost := max(len(each.records) for each in channels) - count:
        notes.append(f"its .ncs files differ in length; the last {lost} record(s) are left out.")
    stamps, lengths = (each[:count].astype(np.int64) for each in first.columns("stamp", "valid"))
    if (lengths > SAMPLES).any() or not lengths.any():
        raise ValueError(f"{first.name}.ncs has records of an impossible length")
    rate = first.numbers("SamplingFrequency")[0]
    for each in channels:
        ends = [int(each.records[row : row + 1]["stamp"][0]) for row in (0, count - 1)]
        if np.abs(stamps[[0, -1]] - ends).max() > 1e6 / rate:
            raise ValueError(
                f"{each.name} was not recorded at the same times as {first.name}; "
                "move one of their files to another folder"
            )
    edges = np.append(0, lengths.cumsum())

    def read(start: int, end: int) -> Array:
        rows = slice(int(edges.searchsorted(start, "right")) - 1, int(edges.searchsorted(end)))
        valid = np.arange(SAMPLES) < lengths[rows, None]
        samples = np.column_stack([each.records[rows]["samples"][valid] for each in channels])
        return samples[start - edges[rows.start] :][: end - start]

    times, total = (stamps - stamps[0]) / 1e6, int(edges[-1])
    breaks, rate = _breaks(times, edges, rate)
    numbers = np.rint(times[breaks] * rate).astype(np.int64).tolist()
    samples = Stitched(Rows(read, total), total, edges[breaks].tolist(), numbers)
    signs = [-1 if each.header.get("InputInverted") == "True" else 1 for each in channels]
    gains = np.multiply([each.microvolts()[0] for each in channels], signs, dtype=np.float32)
    names = tuple(each.name for each in channels)
    return Signal(samples, rate, stamps[0] / 1e6, gains, channel_numbers(names, 1), names)


def _breaks(times: Array, edges: Array, stated_hz: float) -> tuple[Array, float]:
    """The records that begin a stretch, and the rate, which old systems state only roughly."""
    slips = np.diff(times) - np.diff(edges)[:-1] / stated_hz
    allowed = max(_JITTER_S, 1 / stated_hz) + 0.002 * SAMPLES / stated_hz
    breaks = np.append(0, 1 + np.flatnonzero(np.abs(slips) > allowed))
    lasts = np.append(breaks[1:], len(times)) - 1
    first, last = max(zip(breaks, lasts, strict=True), key=lambda each: each[1] - each[0])
    samples, seconds = edges[last] - edges[first], times[last] - times[first]
    return breaks, stated_hz if abs(samples - seconds * stated_hz) < 2 else float(samples / seconds)


def _by_group(electrodes: list[Entity], notes: list[str]) -> dict[int, Entity]:
    """TT3 is group 2, whichever others there are."""
    groups: dict[int, Entity] = {}
    for each in electrodes:
        named = re.search(r"(?i)(?:^|[^a-z])(?:TT|ST|SE|Sc)[ _]?([0-9]{1,6})", each.name)
        number = named or re.search(r"([0-9]{1,6})[^0-9]*$", each.name)
        group = int(number[1]) - 1 if number else group_of(each.name)
        if (other := groups.get(group)) and _is_copy(each, other):
            spare, each = sorted((each, other), key=_sorted_cells)
            notes.append(f"{spare.origin.name} repeats {each.origin.name}, and is left out.")
        elif other:
            notes.append(f"{each.name} has the number of {other.name}, and is a group of its own.")
            group = group_of(each.name + each.origin.suffix)
        groups[group] = each
    return groups


def _is_copy(one: Entity, other: Entity) -> bool:
    """A sorter saves all or some of an electrode's spikes under a new name."""
    fewer, more = sorted((each.columns("stamp")[0] for each in (one, other)), key=len)
    return one.origin.suffix == other.origin.suffix and np.isin(fewer, more).mean() > 0.5


def _sorted_cells(electrode: Entity) -> tuple[int, int]:
    return len(np.unique(electrode.columns("cell")[0])), len(electrode.records)


def _spikes(electrode: Entity, group: int) -> Spikes:
    """Marks are each wire's peak. Cheetah stores spikes either way up, so the mean decides."""

    def measured(records: Array) -> list[Any]:
        samples = records["samples"]
        return [records["stamp"], records["cell"], samples.max(axis=1), samples.min(axis=1)]

    stamps, cells, highs, lows = electrode.measured(measured)
    mean = electrode.records[:10_000]["samples"].mean(axis=0)
    peaks = highs if mean.max() >= -mean.min() else -lows.astype(float)
    marks = peaks * np.abs(electrode.microvolts()[: peaks.shape[1]])
    return Spikes.of(stamps / 1e6, np.full(len(stamps), group), marks, cells.astype(np.int64) - 1)


def _pauses(events: Entity) -> list[Gap]:
    """Between two recordings into the same files. A signal shows these by itself."""
    rows = sorted(zip(*(each.tolist() for each in events.columns("stamp", "text")), strict=True))
    turns = [(stamp / 1e6, text) for stamp, text in rows if text.startswith((_START, _STOP))]
    return [
        Gap(start, end, "recording was stopped")
        for (start, before), (end, after) in pairwise(turns)
        if before.startswith(_STOP) and after.startswith(_START)
    ]


def _ttls(events: Entity, notes: list[str]) -> list[Ttl]:
    """Each event gives one port's whole word. The port is an edge's source."""
    edges, words, others = [], defaultdict[int, int](int), []
    columns = (each.tolist() for each in events.columns("stamp", "word", "text"))
    for stamp, word, text in sorted(zip(*columns, strict=True), key=lambda each: each[0]):
        if b"TTL" in (text := text.partition(b"\0")[0]):
            board, port = (
                int(found[1]) if (found := re.search(rb"(?i)%s:? ([0-9])" % key, text)) else 0
                for key in (b"board", b"port")
            )
            source = 10 * board + port
            edges += Ttl.between(words[source], word, stamp / 1e6, source)
            words[source] = word
        elif text not in (_START, _STOP, b""):
            others.append(text.decode("latin-1"))
    notes += passed_over("events", map(ascii, others))
    return edges
