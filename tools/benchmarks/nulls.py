"""Each statistic of the analyses, on real recordings and on the same ones made null."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from placeloop.recordings.formats.npz import write_npz
from placeloop.recordings.recording import Recording
from tools.benchmarks.common import made_null, print_table, run_command, shared_recording

RATS = ("R2192", "R2198", "R2217", "R2336")
BINNED = [f"{maze}-{rat}" for maze in ("open-field", "z-track") for rat in RATS]
EXACT = [f"w-track-day{day}-run{run}" for day in (3, 8) for run in (2, 4, 6)]
HALF = ("--folds", 2, "--fold", 1)


def analysed(name: str, path: Path, *options: object) -> pd.DataFrame:
    run_command("analyse", name, path, *options, "--out", path.parent, "--force")
    return pd.read_csv(path.parent / f"{name}.csv")


def r_squared(path: Path) -> Any:
    result = json.loads(run_command("evaluate", path, "--decoder", "bayes", *HALF, "--json")[0])
    return [result["r2"]["position"] > result["r2_shifted_max"]["position"]]


def knockout(path: Path) -> Any:
    table = analysed("knockout", path, "--decoder", "bayes", *HALF)
    return table["increase_cm"] > table["shifted_max_cm"]


def influence(path: Path) -> Any:
    table = analysed("influence", path, "--fold", 4).query("shuffled != 'bands_hz'")
    return table["influence"] > table["shifted_max"]


def spiking(path: Path) -> Any:
    out = path.parent / "spiking"
    run_command("infer-spiking", path, "--trials", 2, "--out", out, "--force")
    table = pd.read_csv(out / "channels.csv")
    return table["correlation"] > table["shifted_max"]


def sensitivity(path: Path) -> Any:
    table = analysed("sensitivity", path, *HALF, "--updates", 400)
    return table.query("by == 'Neuron'")["sensitivity_cm2"]


def with_shifted_signal(recording: Recording) -> Recording:
    signal = recording.need_signal()
    samples = np.roll(signal.samples[:], len(signal.samples) * 2 // 5, axis=0)
    return replace(recording, signal=replace(signal, samples=samples))


def both(
    measure: Callable[[Path], Any], names: list[str], null: Callable[[Recording], Recording]
) -> list[Any]:
    """All that `measure` gives for the recordings as they are, and for them made null."""
    found: list[list[Any]] = [[], []]
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["PLACELOOP_CACHE"], path = scratch, Path(scratch) / "recording.npz"
        for recording in map(shared_recording, names):
            for values, each in zip(found, (recording, null(recording)), strict=True):
                path.unlink(missing_ok=True)
                write_npz(each, path)
                values.extend(measure(path))
    return found


def rows() -> Iterator[list[Any]]:
    fields, axona = BINNED[1:3], ["tetrodes-m851", "tetrodes-r1838"]
    for label, measure, names, null in [
        ("`r2` of position, by recording", r_squared, BINNED + EXACT, made_null),
        ("`knockout`, by unit", knockout, [*fields, BINNED[5], EXACT[1]], made_null),
        ("`influence`, by target and part", influence, ["ca1-lfp", axona[1]], made_null),
        ("`infer-spiking`, by model and output", spiking, axona, with_shifted_signal),
    ]:
        yield [label, *(f"{sum(each)} of {len(each)}" for each in both(measure, names, null))]
    medians = (f"{np.median(each):.0f} cm²" for each in both(sensitivity, fields[:1], made_null))
    yield ["`sensitivity` of the median unit", *medians]


if __name__ == "__main__":
    print_table(["Above all twenty shifts", "Real", "Made null"], rows())
