"""Telling a recording's format, and joining it with its units and position.

Readers are imported on use, since some bring large libraries with them.
"""

import pickle
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from placeloop.core.errors import InputError
from placeloop.recordings.formats.common import choose_folder
from placeloop.recordings.position.markers import Markers, with_position
from placeloop.recordings.reading import Reading
from placeloop.recordings.recording import Recording
from placeloop.recordings.rows import Stitched
from placeloop.storage.folders import kind_of

_MAX_DEPTH = 5
# By precedence: a sorter's output often lies within the recording that it is of.
_FORMATS = {
    "binary": ("structure.oebin",),
    "legacy": (".continuous",),
    "neuralynx": (".ncs", ".ntt", ".nst", ".nse"),
    "spikeglx": (".meta",),
    "axona": (".set",),
    "nwb": (".nwb",),
    "phy": ("params.py",),
}
_DAMAGE = (
    *(OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError),
    *(AssertionError, MemoryError, RuntimeError, SyntaxError, tokenize.TokenError),
    *(struct.error, zipfile.BadZipFile, zlib.error, pickle.UnpicklingError),
)


def open_recording(
    path: str | PathLike[str], position: str | PathLike[str] | None = None, **options: Any
) -> Recording:
    """Open a recording or a run. The options are those of the commands, as in frame_rate=30."""
    return read_recording(
        Path(path), Reading(position=Path(position) if position else None, **options)
    )


def read_recording(path: Path, reading: Reading, allow_pixels: bool = False) -> Recording:
    for given in (path, reading.position, reading.units):
        if given and not given.exists():
            raise InputError(f"{given}: no such file or folder; check the path.")
    with _reading(path):
        recording, markers = _read(path, reading)
    if reading.units:
        from placeloop.recordings.formats.phy import with_phy_units

        with _reading(reading.units):
            recording = with_phy_units(recording, Path(reading.units))
    recording = _with_gaps(recording)
    table = reading.position or (path / "position.csv" if kind_of(path) is None else None)
    with _reading(table or path):
        if table and (reading.position or table.is_file()):
            markers = _read_markers(table, reading)
        if markers:
            recording = with_position(recording, markers, reading, allow_pixels)
    _check_one_clock(recording, markers.origin if markers else path)
    return recording


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Libraries report a damaged file in any of these ways."""
    try:
        yield
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path}: cannot be read: {cause[:300]}. Copy or save it again, as docs/files.md "
            "describes."
        ) from error


def _read(path: Path, reading: Reading) -> tuple[Recording, Markers | None]:
    if kind_of(path) == "run":
        from placeloop.storage.run import Run

        return Run(path).as_recording(), None
    kind, file = _identify(path)
    if kind == "binary":
        from placeloop.recordings.formats.open_ephys_binary import read_binary

        return read_binary(path, file.parent, reading)
    if kind == "legacy":
        from placeloop.recordings.formats.open_ephys_legacy import read_legacy

        return read_legacy(path, file.parent, reading), None
    if kind in ("neuralynx", "spikeglx"):
        from placeloop.recordings.formats.through_neo import read_neuralynx, read_spikeglx

        read = read_neuralynx if kind == "neuralynx" else read_spikeglx
        return read(path, file.parent, reading), None
    if kind == "axona":
        from placeloop.recordings.formats.axona import read_axona

        return read_axona(path, file)
    if kind == "nwb":
        from placeloop.recordings.formats.nwb import read_nwb

        return read_nwb(file, reading)
    if kind == "phy":
        from placeloop.recordings.formats.phy import with_phy_units

        return with_phy_units(Recording(path), file.parent), None
    from placeloop.recordings.formats.npz import read_npz

    return read_npz(path), None


def _identify(path: Path) -> tuple[str, Path]:
    """The format, and a file that marks it: at `path`, beside it, below it or above it."""
    if path.is_file():
        if zipfile.is_zipfile(path) or path.suffix.lower() == ".npz":
            return "npz", path
        for file in (path, path.with_suffix(".set"), path.with_suffix(".meta")):
            if file.is_file() and (kind := _format_of(file)):
                return kind, file
    found: dict[str, dict[Path, Path]] = {}
    for depth in range(_MAX_DEPTH if path.is_dir() else 0):
        for file in sorted(path.glob("*/" * depth + "*")):
            if kind := _format_of(file):
                whole = file if kind in ("axona", "nwb") else file.parent
                found.setdefault(kind, {}).setdefault(whole, file)
        if "phy" in found and not depth and len(found) == 1:
            break
    for kind in (kind for kind in _FORMATS if kind in found):
        return kind, found[kind][choose_folder(path, list(found[kind]))]
    for above in path.resolve().parents[:4]:
        if (above / "structure.oebin").is_file():
            return "binary", above / "structure.oebin"
    if path.is_dir():
        raise InputError(f"{path}: holds no recording that docs/files.md lists; check the path.")
    return "npz", path


def _format_of(file: Path) -> str | None:
    name = file.name.lower()
    kinds = (kind for kind, endings in _FORMATS.items() if name.endswith(endings))
    return None if name.startswith("._") else next(kinds, None)  # macOS leaves such twins


def _read_markers(path: Path, reading: Reading) -> Markers:
    from placeloop.recordings.position import table, trackers

    readers = {
        **dict.fromkeys((".h5", ".hdf5"), trackers.read_pose_hdf5),
        ".videopositiontracking": trackers.read_trodes,
        ".pos": trackers.read_axona_position,
    }
    if read := readers.get(path.suffix.lower()):
        return read(path)
    return table.read_position_table(path, reading.columns)


def _with_gaps(recording: Recording) -> Recording:
    signal = recording.signal
    gaps = signal.gaps() if signal else []
    changes = sorted([*recording.changes, *gaps], key=lambda change: change.time)
    recording = replace(recording, changes=changes)
    if gaps:
        seconds = sum(gap.end - gap.time for gap in gaps)
        recording = recording.noting(f"its signal has {len(gaps)} gap(s), {seconds:.3f} s in all.")
    if signal and isinstance(signal.samples, Stitched) and signal.samples.loops:
        loops = signal.samples.loops
        recording = recording.noting(f"its sample numbers go back {loops} time(s); time runs on.")
    return recording


def _check_one_clock(recording: Recording, origin: Path) -> None:
    neural, times = recording.neural_span(), recording.position_times
    if (
        neural
        and len(times)
        and not recording.stated_span
        and (times[0] > neural[1] or times[-1] < neural[0])
    ):
        raise InputError(
            f"{origin}: positions run from {times[0]:.3f} to {times[-1]:.3f} s, but the neural "
            f"data from {neural[0]:.3f} to {neural[1]:.3f} s. Put both on one clock, in seconds, "
            "or shift them with --position-offset."
        )
