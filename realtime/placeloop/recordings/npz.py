"""A recording as arrays in one .npz file."""

import json
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from placeloop.config.loading import validate
from placeloop.config.space import SpaceConfig
from placeloop.errors import InputError
from placeloop.messages import Array, Spikes
from placeloop.recordings.recording import Recording, Signal

_NEEDS = {
    "position": "position_times",
    "position_times": "position",
    "spike_groups": "spike_times",
    "spike_marks": "spike_times",
    "spike_units": "spike_times",
    "signal": "signal_rate",
}
_ROWS_AT_ONCE = 65_536


def read_npz(path: Path) -> Recording:
    if not zipfile.is_zipfile(path):
        raise InputError(
            f"{path}: not a recording. Give an .npz file, an Open Ephys Binary folder or a run."
        )
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return _read(path, arrays)
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: {error}. Save it again with numpy.savez, as docs/files.md describes."
        ) from error


def _read(path: Path, arrays: Any) -> Recording:
    for key, needed in _NEEDS.items():
        if key in arrays and needed not in arrays:
            raise ValueError(f"it has {key} but no {needed}")
    if not {"spike_times", "position", "signal"} & set(arrays):
        raise ValueError(f"it has no spike_times, position or signal, only {sorted(arrays)}")
    parts: dict[str, Any] = {}
    if "position" in arrays:
        times = _times(arrays, "position_times")
        points = _table(arrays, "position", len(times)).astype(np.float64)
        if points.shape[1] not in (1, 2):
            raise ValueError(f"position must have 1 or 2 columns, but its shape is {points.shape}")
        order = np.argsort(times, kind="stable")
        parts.update(position_times=times[order], position=points[order])
    if "spike_times" in arrays:
        times = _times(arrays, "spike_times")
        parts["spikes"] = Spikes.of(
            times,
            _labels(arrays, "spike_groups", len(times)),
            _table(arrays, "spike_marks", len(times)) if "spike_marks" in arrays else None,
            _labels(arrays, "spike_units", len(times)),
        ).in_order()
    if "signal" in arrays:
        parts["signal"] = _signal(path, arrays)
    if "space" in arrays:
        parts["space"] = validate(SpaceConfig, json.loads(str(arrays["space"])), f"{path}: space")
    truth = {key.removeprefix("truth_"): arrays[key] for key in arrays if key.startswith("truth_")}
    return Recording(path, truth=truth, **parts)


def _numbers(values: Any, key: str) -> Array:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        raise ValueError(f"{key} must hold real numbers")
    return values


def _times(arrays: Any, key: str) -> Array:
    times = np.atleast_1d(_numbers(arrays[key], key).squeeze()).astype(np.float64)
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError(f"{key} must be one column of finite times")
    return times


def _table(arrays: Any, key: str, rows: int) -> Array:
    values = _numbers(arrays[key], key)
    if values.ndim not in (1, 2) or len(values) != rows:
        raise ValueError(
            f"{key} must have {rows} rows, one a time, but its shape is {values.shape}"
        )
    return values if values.ndim == 2 else values[:, None]


def _labels(arrays: Any, key: str, rows: int) -> Array | None:
    if key not in arrays:
        return None
    values = _table(arrays, key, rows)
    if values.shape[1] != 1 or not np.isfinite(values).all() or (values % 1).any():
        raise ValueError(f"{key} must be one column of whole numbers")
    return values[:, 0]


def _signal(path: Path, arrays: Any) -> Signal:
    mapped = _memory_map(path, arrays.zip.getinfo("signal.npy"))
    samples = _numbers(arrays["signal"] if mapped is None else mapped, "signal")
    samples = samples[:, None] if samples.ndim == 1 else samples
    if samples.ndim != 2 or not 0 < samples.shape[1] <= 16_384:
        raise ValueError(f"signal must be samples × channels, but its shape is {samples.shape}")
    rate, start, gains = (
        _numbers(arrays.get(key, np.array(default)), key).ravel()
        for key, default in [("signal_rate", 0), ("signal_start", 0), ("signal_gain", 1)]
    )
    if len(rate) != 1 or not 0 < rate[0] < np.inf:
        raise ValueError("signal_rate must be one positive number, in Hz")
    if len(start) != 1 or not np.isfinite(start[0]):
        raise ValueError("signal_start must be one time, in seconds")
    count = samples.shape[1]
    if len(gains) not in (1, count) or not np.isfinite(gains).all():
        raise ValueError("signal_gain must be one number, or one for each channel")
    gains = np.broadcast_to(gains.astype(np.float32), count)
    return Signal(samples, float(rate[0]), float(start[0]), gains, tuple(range(count)))


def _memory_map(path: Path, member: zipfile.ZipInfo) -> Array | None:
    """An uncompressed member is a plain .npy file inside the archive, so it can be mapped."""
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # the lengths of the name and the extra field
        file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
        if dtype.hasobject or not all(shape):
            return None
        return np.memmap(path, dtype, "r", file.tell(), shape, "F" if fortran else "C")


def write_npz(recording: Recording, path: Path) -> None:
    """Save a recording. The signal is streamed, never held in memory."""
    spikes, signal = recording.spikes, recording.signal
    arrays: dict[str, Any] = {
        "position_times": recording.position_times,
        "position": recording.position,
        "spike_times": spikes.times,
        "spike_groups": spikes.groups,
        "spike_marks": spikes.marks,
        "spike_units": spikes.units,
        **{f"truth_{key}": values for key, values in recording.truth.items()},
    }
    if recording.space:
        arrays["space"] = recording.space.model_dump_json(exclude_defaults=True)
    if signal:
        arrays.update(
            signal_rate=signal.rate, signal_start=signal.start, signal_gain=signal.gains[0]
        )
    with path.open("wb") as file:
        np.savez(file, **arrays)
    if signal:
        with (
            zipfile.ZipFile(path, "a") as archive,
            archive.open("signal.npy", "w", force_zip64=True) as member,
        ):
            shape = (len(signal.samples), len(signal.channels))
            header = {"descr": signal.samples[:1].dtype.str, "fortran_order": False, "shape": shape}
            npy.write_array_header_1_0(member, header)
            for first in range(0, shape[0], _ROWS_AT_ONCE):
                member.write(signal.samples[first : first + _ROWS_AT_ONCE].tobytes())
