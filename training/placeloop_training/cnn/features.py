"""Wavelet frames for training: made by the live stage, streamed to disk, and found by content."""

import hashlib
import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from placeloop.for_training import (
    Array,
    CnnSettings,
    InputError,
    Recording,
    Signal,
    WaveletBank,
    band_frequencies,
    rename_patiently,
    rows_of,
)

LFP_BELOW_HZ = 250.0
_VALUES_AT_ONCE = 1 << 21
_NORMALISING_FRAMES = 4000


@dataclass(frozen=True)
class Frames:
    """A file of float32 (frames, channels, bands). Reading it never maps it into memory."""

    path: Path
    times: Array
    bank: WaveletBank

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bank.channels), len(self.bank.frequencies_hz)

    def read(self, firsts: Array, length: int) -> Array:
        """The runs of `length` frames that begin at each of `firsts`."""
        runs = np.empty((len(firsts), length, *self.shape), np.float32)
        with self.path.open("rb") as file:
            for run, first in zip(runs, np.asarray(firsts).tolist(), strict=True):
                file.seek(first * run[0].nbytes)
                file.readinto(run.data)
        return runs

    def normalisation(self, rows: Array) -> tuple[Array, Array]:
        """The median, and 1 / MAD, over `rows`.

        Sparse signals such as calcium events have no MAD, so it is at least half the mean
        deviation. A channel that is flat throughout gets a gain of 0.
        """
        power = self.read(rows[:: len(rows) // _NORMALISING_FRAMES + 1], 1)[:, 0]
        medians = np.median(power, axis=0)
        deviations = np.abs(power - medians, out=power)
        spreads = np.maximum(np.median(deviations, axis=0), deviations.mean(axis=0) / 2)
        flat = spreads <= np.maximum(1e-6 * np.median(spreads, axis=0), 1e-30)
        return medians, np.where(flat, 0, 1 / np.maximum(spreads, 1e-30))


def frames_of(recording: Recording, settings: CnnSettings) -> Frames:
    signal = recording.need_signal()
    frequencies = band_frequencies(signal.rate)
    if settings.bands != "all":
        frequencies = frequencies[(frequencies < LFP_BELOW_HZ) == (settings.bands == "lfp")]
    if not len(frequencies):
        raise InputError(
            f'{recording.path}: at {signal.rate:g} Hz it has no band for "{settings.bands}"; '
            "use all bands."
        )
    channels = settings.channels or list(signal.channels)
    rows_of(channels, signal.block(0, 1), "decoders")
    bank = WaveletBank(signal.rate, channels, frequencies.tolist(), settings.common_reference)
    recipe = [_digest(signal), channels, frequencies.tolist(), settings.common_reference]
    key = hashlib.sha256(json.dumps(recipe).encode())
    key.update(WaveletBank.fingerprint())
    folder = Path(os.environ.get("PLACELOOP_CACHE") or user_cache_path("placeloop"))
    path = folder / f"{key.hexdigest()[:32]}.frames"
    frame_bytes = 4 * len(channels) * len(frequencies)
    if not path.exists():
        _write(path, signal, bank, frame_bytes)
    first = int(np.floor(signal.start / bank.step_s + 1e-6)) + 1
    return Frames(path, (first + np.arange(path.stat().st_size // frame_bytes)) * bank.step_s, bank)


@lru_cache(1)
def _digest(signal: Signal) -> str:
    digest = hashlib.sha256(repr((signal.rate, signal.start, signal.channels)).encode())
    digest.update(signal.gains.tobytes())
    rows = max(_VALUES_AT_ONCE // len(signal.channels), 1)
    for first in range(0, len(signal.samples), rows):
        samples = np.ascontiguousarray(signal.samples[first : first + rows])
        digest.update(samples.dtype.str.encode())
        digest.update(samples.data)
    return digest.hexdigest()


def _write(path: Path, signal: Signal, bank: WaveletBank, frame_bytes: int) -> None:
    needed = (signal.end - signal.start) / bank.step_s * frame_bytes
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if needed > shutil.disk_usage(path.parent).free:
            raise OSError(f"{needed / 1e9:.1f} GB are needed")
        with tempfile.TemporaryDirectory(dir=path.parent, ignore_cleanup_errors=True) as folder:
            with Path(folder, "partial").open("wb") as file:
                for block in signal.blocks():
                    for frame in bank.push(block):
                        file.write(frame.power.data)
            rename_patiently(Path(folder, "partial"), path)
    except OSError as error:
        if path.exists():
            return  # another worker wrote the same frames, and Windows keeps a file that is open
        raise InputError(
            f"{path.parent}: cannot hold the wavelet frames ({error}). Empty it, or set "
            "PLACELOOP_CACHE to another folder."
        ) from error
