"""The readers under seeded damage, and at ten times the size. Linux and macOS only."""

import argparse
import resource
import signal
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from placeloop.recordings.opening import open_recording
from tests import format_files, fuzzing
from tools.benchmarks.common import in_two_processes, print_table

MOST_BYTES, MOST_S = 4_000_000_000, 20
ROWS, CHANNELS = 3072 * 300, 16
_READ_BY_LIBRARIES = {"intan", "intan_by_channel", "spikegadgets", "workbook"}
OWN_PARSERS = [kind for kind in fuzzing.KINDS if kind not in _READ_BY_LIBRARIES]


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


def cost(write: Any, rows: int) -> tuple[float, float]:
    """The seconds of CPU and the peak megabytes of opening it and reading all its signal."""
    samples = np.random.default_rng(0).integers(-300, 300, (rows, CHANNELS), np.int16)
    with tempfile.TemporaryDirectory() as scratch:
        path = write(Path(scratch), samples, np.arange(rows) // 1000 % 2)
        open_recording(path)  # so that no import counts
        tracemalloc.start()
        began = time.process_time()
        for _ in open_recording(path).need_signal().blocks():
            pass
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak / 1e6


def growth() -> Iterator[list[Any]]:
    for write in format_files.WRITERS:
        usual, large = cost(write, ROWS), cost(write, 10 * ROWS)
        yield [write.__name__, *large, *np.divide(large, usual).tolist()]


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
