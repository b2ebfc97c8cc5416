"""The NWB that Open Ephys records, which pynwb refuses. Its series are named SOURCE.STREAM.

Gains are those of open-ephys-python-tools, with which a test compares this. That library fails on
a signal whose timestamps state no interval, opens only files called experimentN.nwb, and holds
every waveform in memory as float64.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.messages import Array, Ttl
from placeloop.recordings.formats.common import (
    StoredSpikes,
    choose_stream,
    passed_over,
    spike_fields,
)
from placeloop.recordings.hdf5 import text, whole
from placeloop.recordings.reading import Reading
from placeloop.recordings.recording import Recording, Signal
from placeloop.recordings.rows import Rows, Stitched

_SOURCE = re.compile(r".+-([0-9]+)\.(.+)")
_MOST_ELECTRODE_UV = 10.0  # a stored unit of an ADC or AUX input is far more


def is_from_open_ephys(file: Any) -> bool:
    series = file.get("acquisition", {})
    return any(_SOURCE.fullmatch(name) and "sync" in series[name] for name in series)


def read_open_ephys_nwb(path: Path, file: Any, reading: Reading) -> Recording:
    """Times are sample numbers divided by the rate, as in its other formats."""
    series, notes = dict(file["acquisition"]), list[str]()
    kinds = {name: text(each.attrs.get("neurodata_type")) for name, each in series.items()}
    streams = [name for name in series if kinds[name] == "ElectricalSeries"]
    if not streams:
        raise ValueError("it holds no continuous stream")
    name = choose_stream(path, streams, reading.stream, notes)
    signal, stream = _signal(series[name], notes), name.partition(".")[2]

    def times(each: Any) -> Array:
        return signal.samples.unwound(whole(each["sync"])) / signal.rate

    edges, spikes, others = [], [], []
    for key, each in series.items():
        if not (parts := _SOURCE.fullmatch(key)) or not parts[2].startswith(f"{stream}."):
            others += [key] * (key not in streams and len(each.get("data", ())) > 0)
        elif kinds[key] == "SpikeEventSeries":
            electrode = parts[2].removeprefix(f"{stream}.")
            spikes.append(_spikes(electrode, each, times(each), signal.rate))
        elif key.endswith(".TTL"):
            states = zip(times(each).tolist(), whole(each["data"]).ravel().tolist(), strict=False)
            edges += [Ttl(time, int(parts[1]), abs(state), state > 0) for time, state in states]
    notes += passed_over("series", others)
    return Recording(path, signal, changes=edges, notes=tuple(notes), **spike_fields(spikes))


def _gains(series: Any) -> Array:
    """Before version 2 the plugin wrote its gain in both places, and since then 1 in one."""
    each, shared = whole(series["channel_conversion"]), series["data"].attrs.get("conversion", 1)
    return (each * (shared if each.min() > 0.01 else 1) * 1e6).astype(np.float32)


def _signal(series: Any, notes: list[str]) -> Signal:
    data, numbers, stamps = series["data"], series["sync"], series["timestamps"]
    count = min(len(data), len(numbers), len(stamps))
    rows = Rows(lambda first, last: data[first:last], count)
    samples = Stitched.numbered(rows, count, lambda row: int(numbers[row]))
    rate = round(1 / float(stamps.attrs.get("interval") or np.median(np.diff(stamps[:1000]))), 1)
    gains = _gains(series)
    channels = np.flatnonzero(gains < _MOST_ELECTRODE_UV)
    if len(channels) < len(gains):
        notes.append(f"{len(gains) - len(channels)} ADC or AUX channel(s) are left out.")
    return Signal(samples, rate, int(numbers[0]) / rate, gains[channels], tuple(channels.tolist()))


def _spikes(electrode: str, series: Any, times: Array, rate: float) -> StoredSpikes:
    data, gains = series["data"], _gains(series)[:, None]
    zeros = np.zeros(min(len(times), len(data)), int)

    def waveforms(rows: slice) -> Array:
        return data[rows].reshape(-1, len(gains), data.shape[-1]) * gains

    return StoredSpikes([electrode], zeros, times[: len(zeros)], zeros, waveforms, rate)
