"""NWB 2: an ElectricalSeries, units or spike events, and a SpatialSeries.

Objects are found by their type, wherever they are, so files with extensions read too.
"""

import json
from collections import defaultdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from placeloop.core.messages import MAX_CHANNELS, Array, Gap, Spikes, Ttl
from placeloop.core.settings import validate
from placeloop.recordings.format import Format
from placeloop.recordings.formats.common import StoredSpikes, choose_stream, spike_fields
from placeloop.recordings.hdf5 import open_hdf5, text, whole
from placeloop.recordings.position.markers import CM_PER_UNIT
from placeloop.recordings.reading import Reading
from placeloop.recordings.recording import Markers, Recording, Signal
from placeloop.recordings.rows import Rows, Stitched
from placeloop.spaces.settings import SpaceConfig


def read_nwb(_given: Path, path: Path, reading: Reading) -> Recording:
    file = open_hdf5(path)
    found: dict[str, dict[str, Any]] = defaultdict(dict)
    file.visititems(
        lambda name, item: found[text(item.attrs.get("neurodata_type"))].update({name: item})
    )
    fields: dict[str, Any] = {}
    about = text(whole(file["session_description"])) if "session_description" in file else ""
    exported = about.startswith("placeloop ") and "processing/decoding" in file
    if streams := found["ElectricalSeries"]:
        series = streams[choose_stream(path, streams, reading.stream)]
        fields.update(signal=_signal(series), geometry=_geometry(file, series))
    if "units/spike_times" in file:
        fields["spikes"] = (
            _exported_spikes(file) if exported else _units(file["units"])
        ).in_order()
    elif events := found["SpikeEventSeries"]:
        rate = fields["signal"].rate if streams else np.nan
        fields.update(spike_fields([_events(name, each, rate) for name, each in events.items()]))
    if exported:
        fields.update(_exported(path, file))
    tracks = {
        name.rpartition("/")[2]: each
        for name, each in found["SpatialSeries"].items()
        if text(each.parent.attrs.get("neurodata_type")) not in ("CompassDirection", "EyeTracking")
        and not name.startswith("processing/decoding/")
    }
    return Recording(path, **fields, markers=_markers(path, tracks, reading) if tracks else None)


FORMAT = Format(read_nwb, (".nwb",), rank=60)


def _times(series: Any) -> Array:
    if "timestamps" in series:
        return whole(series["timestamps"]).astype(float)
    start = series["starting_time"]
    return start[()] + np.arange(len(series["data"])) / float(start.attrs["rate"])


def _gains(series: Any, count: int) -> Array:
    each = whole(series["channel_conversion"]) if "channel_conversion" in series else np.ones(count)
    return (each * series["data"].attrs.get("conversion", 1.0) * 1e6).astype(np.float32)


def _signal(series: Any) -> Signal:
    data = series["data"]
    count, channels = len(data), data.shape[1] if data.ndim > 1 else 1
    if channels > MAX_CHANNELS or data.ndim > 2:
        raise ValueError(f"{series.name} is not samples × channels, at most {MAX_CHANNELS} of them")
    samples: Any = Rows(lambda first, last: data[first:last].reshape(-1, channels), count)
    if "timestamps" in series:
        samples, rate, start = Stitched.timed(samples, series["timestamps"])
    else:
        start = float(series["starting_time"][()])
        rate = float(series["starting_time"].attrs["rate"])
    return Signal(samples, rate, start, _gains(series, channels), tuple(range(channels)))


def _geometry(file: Any, series: Any) -> Array | None:
    table = file.get("general/extracellular_ephys/electrodes", {})
    if "rel_x" not in table or "rel_y" not in table:
        return None
    places = np.column_stack([whole(table["rel_x"]), whole(table["rel_y"])])
    return places[whole(series["electrodes"])]


def _units(table: Any) -> Spikes:
    counts = np.diff(whole(table["spike_times_index"]).astype(np.int64), prepend=0)
    times = whole(table["spike_times"])
    if counts.sum() != len(times) or (counts < 0).any():
        raise ValueError("the index of its units' spike times is damaged")
    return Spikes.of(times, units=np.repeat(whole(table["id"]), counts))


def _exported_spikes(file: Any) -> Spikes:
    """With the groups, units, marks and widths that `placeloop export` writes."""
    table, series = file["units"], file.get("processing/ecephys", {})
    spikes, parts = _units(table), []
    rows = whole(table["id"]).searchsorted(spikes.units)
    groups, units = whole(table["group_number"])[rows], whole(table["sorted_unit"])[rows]
    for group in np.unique(groups).tolist():
        own = np.flatnonzero(groups == group)
        own = own[spikes.times[own].argsort(kind="stable")]
        names = (f"{kind}_{group}/data" for kind in ("marks", "units", "widths"))
        columns = [whole(series[name]) if name in series else None for name in names]
        if any(each is not None and len(each) != len(own) for each in columns):
            raise ValueError(f"the marks of group {group} do not match its units' spikes")
        marks, stated, widths = columns
        labels = units[own] if stated is None else stated
        parts.append(Spikes.of(spikes.times[own], groups[own], marks, labels, widths))
    return Spikes.join(parts)


def _exported(path: Path, file: Any) -> dict[str, Any]:
    """The space, TTL edges and gaps of a run."""

    def columns(table: str, *names: str) -> list[list[Any]]:
        found = file.get(f"intervals/{table}", {})
        return [whole(found[name]).tolist() if name in found else [] for name in names]

    records = zip(*columns("logged_events", "type", "record"), strict=True)
    changes: list[Ttl | Gap] = [
        msgspec.json.decode(record, type=Ttl) for kind, record in records if text(kind) == "ttl"
    ]
    gaps = zip_longest(*columns("gaps", "start_time", "stop_time", "reason", "edges_kept"))
    changes += [Gap(start, end, text(reason), bool(kept)) for start, end, reason, kept in gaps]
    space = json.loads(text(whole(file["general/data_collection"]))).get("space")
    return {"changes": changes, "space": space and validate(SpaceConfig, space, path)}


def _events(name: str, series: Any, rate: float) -> StoredSpikes:
    data, times = series["data"], _times(series)
    channels = data.shape[1] if data.ndim == 3 else 1
    gains, zeros = _gains(series, channels)[:, None], np.zeros(len(times), int)

    def waveforms(rows: slice) -> Array:
        return data[rows].reshape(-1, channels, data.shape[-1]) * gains

    return StoredSpikes([name.rpartition("/")[2]], zeros, times, zeros, waveforms, rate)


def _markers(path: Path, tracks: dict[str, Any], reading: Reading) -> Markers:
    """Series on the first one's clock are its fellow markers."""
    wanted = (reading.body_part or "").split(",")[0].strip()
    first = tracks.get(wanted, next(iter(tracks.values())))
    times, attributes = _times(first), first["data"].attrs
    points = {}
    for name, series in tracks.items():
        data = series["data"]
        values = whole(data).reshape(len(data), -1)[:, :2].astype(float)
        values = values * data.attrs.get("conversion", 1.0) + data.attrs.get("offset", 0.0)
        same_clock = np.array_equal(_times(series), times)
        points[name] = values if same_clock else np.full((len(times), values.shape[1]), np.nan)
    unit = text(attributes.get("unit", "meters")).lower()
    return Markers(path, points, times=times, cm_per_unit=CM_PER_UNIT.get(unit))
