"""The readers under seeded damage, and at ten times the size. Linux and macOS only."""

import argparse
import resource
import signal
import tempfile
import time
import tracemalloc
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from placeloop.recordings.opening import open_recording
from tests import format_files, fuzzing
from tools.benchmarks.common import in_two_processes, print_table

MOST_BYTES, MOST_S = 4_000_000_000, 20
ROWS, CHANNELS, RECORDS = 3072 * 300, 16, 36_000
_READ_BY_LIBRARIES = {"intan", "intan_by_channel", "spikegadgets", "workbook"}
OWN_PARSERS = [kind for kind in fuzzing.KINDS if kind not in _READ_BY_LIBRARIES]
Writer = Callable[[Path, int], tuple[Path, Path | None]]  # gives a recording and its position


def fuzzed(kind: str, minutes: float) -> list[Any]:
    """Anything but a refusal ends the benchmark, as does a file that takes too long."""

    def too_slow(*_: object) -> NoReturn:
        raise SystemExit(f"a damaged {kind} file took over {MOST_S} s")

    warnings.simplefilter("error", RuntimeWarning)
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGPROF, too_slow)
    read, began = [], time.process_time()
    with tempfile.TemporaryDirectory() as scratch:
        for outcome in fuzzing.trials(kind, Path(scratch) / "files"):
            signal.setitimer(signal.ITIMER_PROF, MOST_S)
            read.append(outcome)
            if time.process_time() - began > 60 * minutes:
                break
    signal.setitimer(signal.ITIMER_PROF, 0)
    return [kind, f"{sum(read):,}", f"{len(read) - sum(read):,}"]


def _signal(write: Any) -> Writer:
    def sized(folder: Path, scale: int) -> tuple[Path, None]:
        rows = ROWS * scale
        samples = np.random.default_rng(0).integers(-300, 300, (rows, CHANNELS), np.int16)
        return write(folder, samples, np.arange(rows) // 1000 % 2), None

    return sized


def _path_cm(frames: int) -> Any:
    return 100 + 50 * np.sin(np.arange(frames)[:, None] / [90, 130])


def _table(folder: Path, scale: int) -> tuple[Path, Path]:
    times = np.arange(RECORDS * scale) / 30
    np.savez(folder / "r.npz", spike_times=times[[0, -1]])
    rows = np.column_stack([times, _path_cm(len(times))])
    np.savetxt(folder / "p.csv", rows, "%.4f", ",", header="time,x,y", comments="")
    return folder / "r.npz", folder / "p.csv"


def _neuralynx_records(folder: Path, scale: int) -> tuple[Path, None]:
    places = list(enumerate(_path_cm(RECORDS * scale).astype(int).tolist(), 1))
    spikes = [format_files.neuralynx_spike(33_333 * n, n % 3, [90] * 4) for n, _ in places]
    frames = [format_files.neuralynx_frame(33_333 * n, *place) for n, place in places]
    format_files.neuralynx_file(folder / "TT1.ntt", spikes, ADBitVolts=" 0.000001" * 4)
    format_files.neuralynx_file(folder / "VT1.nvt", frames)
    return folder, None


def cost(write: Writer, scale: int) -> tuple[float, float]:
    """The seconds of CPU and the peak megabytes of opening it and reading all its signal."""
    with tempfile.TemporaryDirectory() as scratch:
        path, position = write(Path(scratch), scale)
        open_recording(path, position, pixels_per_cm=1)  # so that no import counts
        tracemalloc.start()
        began = time.process_time()
        if recorded := open_recording(path, position, pixels_per_cm=1).signal:
            deque(recorded.blocks(), 0)
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak / 1e6


def growth() -> Iterator[list[Any]]:
    writers = {write.__name__: _signal(write) for write in format_files.WRITERS}
    writers |= {"table of position": _table, "neuralynx spikes and position": _neuralynx_records}
    for name, write in writers.items():
        usual, large = cost(write, 1), cost(write, 10)
        yield [name, *large, *np.divide(large, usual).tolist()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["growth", "damage"])
    parser.add_argument("--minutes", type=float, default=10, help="of damage, for each kind")
    parser.add_argument("--kinds", nargs="+", default=OWN_PARSERS, choices=fuzzing.KINDS)
    options = parser.parse_args()
    if "growth" in options.parts:
        print_table(["Format", "Time (s)", "Memory (MB)", "Time ÷ a tenth's", "Memory ÷"], growth())
    if "damage" in options.parts:
        rows = in_two_processes(fuzzed, [(kind, options.minutes) for kind in options.kinds])
        print_table(["Damaged", "Read", "Refused"], rows)
