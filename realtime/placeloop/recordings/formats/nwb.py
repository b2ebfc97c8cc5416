"""NWB 2: an ElectricalSeries, units or spike events, and a SpatialSeries.

Objects are found by their type, wherever they are, so files with extensions read too.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.messages import MAX_CHANNELS, Array, Spikes
from placeloop.recordings.format import Format
from placeloop.recordings.formats.common import StoredSpikes, choose_stream, spike_fields
from placeloop.recordings.hdf5 import open_hdf5, text, whole
from placeloop.recordings.position.markers import CM_PER_UNIT
from placeloop.recordings.reading import Reading
from placeloop.recordings.recording import Markers, Recording, Signal
from placeloop.recordings.rows import MAX_BREAKS, Rows, Stitched

_TIMES_AT_ONCE = 1 << 20


def read_nwb(_given: Path, path: Path, reading: Reading) -> Recording:
    file = open_hdf5(path)
    found: dict[str, dict[str, Any]] = defaultdict(dict)
    file.visititems(
        lambda name, item: found[text(item.attrs.get("neurodata_type"))].update({name: item})
    )
    fields: dict[str, Any] = {}
    if streams := found["ElectricalSeries"]:
        series = streams[choose_stream(path, streams, reading.stream)]
        fields.update(signal=_signal(series), geometry=_geometry(file, series))
    if "units/spike_times" in file:
        fields["spikes"] = _units(file["units"])
    elif events := found["SpikeEventSeries"]:
        rate = fields["signal"].rate if streams else np.nan
        fields.update(spike_fields([_events(name, each, rate) for name, each in events.items()]))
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
        stamps = series["timestamps"]
        rows, rate = _stretches(stamps, count)
        start = float(stamps[0])
        numbers = [round((stamps[row] - start) * rate) for row in rows]
        samples = Stitched(samples, count, rows, numbers)
    else:
        start = float(series["starting_time"][()])
        rate = float(series["starting_time"].attrs["rate"])
    return Signal(samples, rate, start, _gains(series, channels), tuple(range(channels)))


def _stretches(stamps: Any, count: int) -> tuple[list[int], float]:
    """The rows at which unbroken stretches begin, and the rate of the longest."""
    rows, usual = [0], np.median(np.diff(stamps[:1000]))
    for first in range(0, count, _TIMES_AT_ONCE):
        steps = np.diff(stamps[first : first + _TIMES_AT_ONCE + 1])
        rows += (first + 1 + np.flatnonzero(~(np.abs(steps - usual) < 0.75 * usual))).tolist()
        if len(rows) > MAX_BREAKS:
            raise ValueError("its timestamps are not evenly spaced")
    lengths = np.diff([*rows, count])
    first, length = rows[lengths.argmax()], int(lengths.max())
    return rows, (length - 1) / float(stamps[first + length - 1] - stamps[first])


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
    return Spikes.of(times, units=np.repeat(whole(table["id"]), counts)).in_order()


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
