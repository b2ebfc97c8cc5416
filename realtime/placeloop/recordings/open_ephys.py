"""Open Ephys Binary recordings (GUI 0.6 onward), through open-ephys-python-tools."""

import glob
import json
from pathlib import Path
from typing import Any

import numpy as np
from open_ephys.analysis.formats.BinaryRecording import (
    BinaryContinuous,
    BinaryRecording,
    BinarySpikes,
)

from placeloop.electrodes import group_of, is_electrode, measure_waveform
from placeloop.errors import InputError
from placeloop.messages import Spikes, Ttl
from placeloop.recordings.recording import Recording, Signal


def read_open_ephys(path: Path) -> Recording:
    """Read the one recording at or below `path`."""
    folders = sorted(
        found.parent for depth in range(5) for found in path.glob("*/" * depth + "structure.oebin")
    )
    if not folders:
        raise InputError(
            f"{path}: holds no structure.oebin. Give an Open Ephys Binary folder, an .npz file "
            "or a run."
        )
    if len(folders) > 1:
        listing = "".join(f"\n  {folder}" for folder in folders)
        raise InputError(f"{path}: holds several recordings; give one of these:{listing}")
    try:
        return _read(path, folders[0])
    except (OSError, ValueError, LookupError, TypeError, EOFError) as error:
        raise InputError(
            f"{folders[0]}: the recording is incomplete or damaged ({error}); copy it again."
        ) from error


def _read(path: Path, folder: Path) -> Recording:
    info = json.loads((folder / "structure.oebin").read_bytes())
    version = float(".".join(info["GUI version"].split(".")[:2]))
    if version < 0.6:
        raise InputError(
            f"{folder}: written by Open Ephys {info['GUI version']}, and only 0.6 onward is read. "
            "Convert it to .npz, as docs/files.md describes."
        )
    if len(info["continuous"]) != 1:
        raise InputError(
            f"{folder}: has {len(info['continuous'])} streams, and only one can be read. "
            "Convert the stream you need to .npz, as docs/files.md describes."
        )
    stream = info["continuous"][0]
    rate = float(stream["sample_rate"])
    has_samples = (folder / "continuous" / stream["folder_name"] / "continuous.dat").exists()
    return Recording(
        path,
        signal=_signal(folder, stream, version) if has_samples else None,
        changes=list(_ttls(folder, rate)),
        **_spikes(folder, info["spikes"], version, rate),
    )


def _signal(folder: Path, stream: dict[str, Any], version: float) -> Signal:
    continuous = BinaryContinuous(stream, str(folder), version)
    numbers, rate = continuous.sample_numbers, float(stream["sample_rate"])
    count = min(len(numbers), len(continuous.samples))  # a crash leaves them unequal
    if numbers[count - 1] - numbers[0] != count - 1:
        raise InputError(
            f"{folder}: its sample numbers jump, so its times cannot be trusted. Convert one "
            "unbroken stretch to .npz, as docs/files.md describes."
        )
    described = stream["channels"]
    channels = [
        index
        for index, channel in enumerate(described)
        if not channel.get("type") and is_electrode(channel["channel_name"])
    ]
    gains = np.array([described[index]["bit_volts"] for index in channels], np.float32)
    return Signal(continuous.samples[:count], rate, numbers[0] / rate, gains, tuple(channels))


def _ttls(folder: Path, rate: float) -> list[Ttl]:
    recording = BinaryRecording(str(folder))
    recording.directory = glob.escape(str(folder))  # the library uses it as a pattern
    recording.sort_events = False  # it sorts by timestamps, which may be -1
    if recording.events is None:
        return []
    edges = [
        Ttl(edge.sample_number / rate, int(edge.processor_id), int(edge.line), bool(edge.state))
        for edge in recording.events.itertuples()
    ]
    return sorted(edges, key=lambda edge: edge.time)


def _spikes(folder: Path, electrodes: list[Any], version: float, rate: float) -> dict[str, Any]:
    batches, waveforms, names = [], [], {}
    for electrode in electrodes:
        stored = BinarySpikes(electrode, str(folder), version)
        count, channels = len(stored.sample_numbers), electrode["num_channels"]
        if not count:
            continue
        shaped = stored.waveforms.reshape(count, channels, -1).astype(np.float32)
        marks = np.empty((count, channels), np.float32)
        widths = np.array(list(map(measure_waveform, shaped, marks))) / rate
        group = group_of(electrode["name"])
        names[group] = electrode["name"]
        units = stored.clusters.astype(np.int64) - 1  # Open Ephys has 0 for unsorted
        batches.append(
            Spikes.of(stored.sample_numbers / rate, [group] * count, marks, units, widths)
        )
        waveforms += list(shaped)
    spikes = Spikes.join(batches)
    order = np.lexsort((spikes.groups, spikes.times))
    return {
        "spikes": spikes[order],
        "waveforms": [waveforms[index] for index in order],
        "electrodes": names,
    }
