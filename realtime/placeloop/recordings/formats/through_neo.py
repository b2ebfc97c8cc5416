"""Neuralynx and SpikeGLX, through neo."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.messages import Array, Spikes, Ttl
from placeloop.recordings.format import Format, beside
from placeloop.recordings.formats.common import choose_stream
from placeloop.recordings.reading import Reading
from placeloop.recordings.recording import Recording, Signal
from placeloop.recordings.rows import Rows, Stitched
from placeloop.signal.electrodes import is_electrode

_MICROVOLTS = {"V": 1e6, "mV": 1e3}
_NEURALYNX_GAP_MS = 0.5


def read_neuralynx(path: Path, marker: Path, reading: Reading) -> Recording:
    from neo import rawio  # only here, since every format is loaded to tell which a file has

    reader = rawio.NeuralynxRawIO(
        str(marker.parent), keep_original_times=True, gap_tolerance_ms=_NEURALYNX_GAP_MS
    )
    reader.parse_header()
    batches = []
    for index, name in enumerate(reader.header["spike_channels"]["name"]):
        _, channel, unit = name.rsplit("#", 2)  # a tetrode's units are listed once for each wire
        file = reader.nse_ntt_filenames[reader.internal_unit_ids[index][0]]
        batches.append((str(file), int(unit), int(channel), index))
    groups = sorted({file for file, *_ in batches}, key=lambda file: (len(file), file))
    firsts = {(file, unit): index for file, unit, _, index in sorted(batches, reverse=True)}
    spikes = []
    for (file, unit), index in firsts.items():
        times, marks = _peaks(reader, index)
        gain = abs(reader.header["spike_channels"]["wf_gain"][index])
        count = len(times)
        spikes.append(
            Spikes.of(times, [groups.index(file)] * count, marks * gain, [unit - 1] * count)
        )
    signal = _signal(path, reader, reading.stream)
    return Recording(path, signal, Spikes.join(spikes).in_order(), changes=_neuralynx_ttls(reader))


def read_spikeglx(path: Path, marker: Path, reading: Reading) -> Recording:
    import probeinterface
    from neo import rawio

    reader = rawio.SpikeGLXRawIO(str(marker.parent))
    reader.parse_header()
    names = _stream_names(reader)
    opened = next((name for name in names if f".{name}." in path.name), None)
    stream = choose_stream(path, names, reading.stream or opened)
    signal = _signal(path, reader, stream)
    meta = reader.signals_info_dict[0, stream]["meta_file"]
    try:
        geometry = np.array(probeinterface.read_spikeglx(meta).contact_positions)
    except (AssertionError, LookupError, ValueError):  # not a probe that the library knows
        return Recording(path, signal)
    fits = signal and len(geometry) == len(signal.channels)
    return Recording(path, signal, geometry=geometry if fits else None)


NEURALYNX = Format(read_neuralynx, (".ncs", ".ntt", ".nst", ".nse"), whole_folder=True, rank=30)
SPIKEGLX = Format(read_spikeglx, (".meta",), whole_folder=True, rank=40, find=beside(".meta"))


def _signal(path: Path, reader: Any, wanted: str | None) -> Signal | None:
    """One stream's electrodes, with its segments on one clock."""
    if not (names := _stream_names(reader)):
        return None
    stream = names[choose_stream(path, names, wanted)]
    described = reader.header["signal_channels"]
    described = described[described["stream_id"] == reader.header["signal_streams"]["id"][stream]]
    segments = range(reader.segment_count(0))
    edges = np.cumsum([0, *(reader.get_signal_size(0, each, stream) for each in segments)])
    starts = np.array([reader.get_signal_t_start(0, each, stream) for each in segments])

    def read(first: int, last: int) -> Array:
        segment = int(edges.searchsorted(first, "right")) - 1
        begin, end = first - int(edges[segment]), last - int(edges[segment])
        return np.array(reader.get_analogsignal_chunk(0, segment, begin, end, stream))

    rate, count = float(described["sampling_rate"][0]), int(edges[-1])
    numbers = np.rint((starts - starts[0]) * rate).astype(np.int64).tolist()
    samples = Stitched(Rows(read, count), count, edges[:-1].tolist(), numbers)
    channels = [
        index
        for index, name in enumerate(described["name"])
        if is_electrode(name) and not re.match(r"SY[0-9]|X[AD][0-9]", name)
    ]
    gains = described["gain"] * [_MICROVOLTS.get(unit, 1) for unit in described["units"]]
    return Signal(
        samples, rate, float(starts[0]), gains[channels].astype(np.float32), tuple(channels)
    )


def _peaks(reader: Any, index: int) -> tuple[Array, Array]:
    """One spike channel's times, and each wire's peak in stored units.

    Cheetah stores spikes either way up, so the sign is that of the mean waveform's extreme.
    """
    segments = range(reader.segment_count(0))
    stamps = np.concatenate([reader.get_spike_timestamps(0, each, index) for each in segments])
    waveforms = np.concatenate(
        [reader.get_spike_raw_waveforms(0, each, index) for each in segments]
    )
    if not len(stamps):
        return np.zeros(0), np.zeros((0, waveforms.shape[1]))
    mean = waveforms.mean(axis=0)
    upright = mean.max() >= -mean.min()
    peaks = waveforms.max(axis=2).astype(float) if upright else -waveforms.min(axis=2).astype(float)
    return reader.rescale_spike_timestamp(stamps, "float64"), peaks


def _stream_names(reader: Any) -> dict[str, int]:
    names = reader.header["signal_streams"]["name"].tolist()
    return {name: index for index, name in enumerate(names) if not name.endswith("-SYNC")}


def _neuralynx_ttls(reader: Any) -> list[Ttl]:
    """Each event gives a port's whole word, and the edges are its changes."""
    words = []
    for index, (port, word) in enumerate(reader.internal_event_ids):
        for segment in range(reader.segment_count(0)):
            stamps, _, labels = reader.get_event_timestamps(0, segment, index)
            times = reader.rescale_event_timestamp(stamps, "float64", index).tolist()
            ttl = [time for time, label in zip(times, labels, strict=True) if "TTL" in label]
            words += [(time, int(port), int(word)) for time in ttl]
    words.sort()
    edges, states = [], dict.fromkeys((port for _, port, _ in words), 0)
    for time, port, word in words:
        edges += Ttl.between(states[port], word, time, port)
        states[port] = word
    return edges
