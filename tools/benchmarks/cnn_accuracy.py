"""The CNN on real recordings and on simulated wide-band, through the commands."""

import argparse
import csv
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tools.benchmarks.common import print_table, run_command, shared_recording

SIMULATION = ("--tetrodes", 16, "--seed", 11)


def evaluated(label: str, path: Path, *options: object) -> list[Any]:
    output, seconds, memory_mb = run_command(
        "evaluate", path, "--decoder", "cnn", "--json", *options
    )
    result = json.loads(output)
    cells = [
        " / ".join(f"{result[key][target]:.3f}" for key in ("r2", "r2_linear", "r2_chance"))
        for target in ("position", "speed")
    ]
    return [label, *cells, seconds, memory_mb]


def real() -> Iterator[list[Any]]:
    for name in ("ca1-lfp", "calcium-linear-track"):
        yield evaluated(f"{name}, real, 5 folds", shared_recording(name).path)


def simulated(folder: Path) -> Iterator[list[Any]]:
    for space, seconds in [("open-field", 1500), ("w-track", 3000), ("w-track", 300)]:
        run_command(
            "simulate",
            folder / "s.npz",
            "--force",
            "--space",
            space,
            "--duration",
            seconds,
            *SIMULATION,
        )
        yield evaluated(
            f"{space}, simulated, {seconds} s, last fold", folder / "s.npz", "--fold", 4
        )


def unseen(folder: Path) -> Iterator[list[Any]]:
    """Data of kinds that the recipe was never tuned on."""
    yield evaluated(
        "tetrodes-m851, real, middle fold", shared_recording("tetrodes-m851").path, "--fold", 2
    )
    shape = ("--space", "linear", "--duration", 600, "--tetrodes", 4, "--seed", 2718)
    run_command("simulate", folder / "new.npz", *shape)
    yield evaluated("linear, simulated, 600 s, middle fold", folder / "new.npz", "--fold", 2)


def influences(folder: Path) -> Iterator[list[Any]]:
    run_command("analyse", "influence", folder / "s.npz", "--fold", 4, "--out", folder)
    with (folder / "influence.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["shuffled"] == "band_hz"]
    for target in ("position", "speed"):
        own = sorted(
            (
                (float(row["influence"]), float(row["at"]))
                for row in rows
                if row["target"] == target
            ),
            reverse=True,
        )
        yield [target, ", ".join(f"{hz:,.4g} ({value:.2f})" for value, hz in own[:4])]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["real", "simulated", "unseen"])
    parts = parser.parse_args().parts
    header = [
        "Recording",
        "Position R²: CNN / ridge / chance",
        "Speed R²",
        "Time (s)",
        "Memory (MB)",
    ]
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["PLACELOOP_CACHE"] = scratch
        if "real" in parts:
            print_table(header, real())
        if "simulated" in parts:
            print_table(header, simulated(Path(scratch)))
            print_table(
                ["Target", "Most influential bands: Hz (influence)"], influences(Path(scratch))
            )
        if "unseen" in parts:
            print_table(["Never seen in tuning", *header[1:]], unseen(Path(scratch)))
