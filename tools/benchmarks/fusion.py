"""A fusion against its members, through the command."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tools.benchmarks.common import print_table, run_command, shared_recording


def rows(folder: Path) -> Iterator[list[Any]]:
    run_command(
        "simulate", folder / "s.npz", "--space", "open-field", "--duration", 600, "--seed", 11
    )
    (folder / "binned.toml").write_text("[[decoders]]\nkind = 'sorted'\nstep_ms = 200")
    running = ("--min-speed", 10)
    cases: list[tuple[str, Path, list[str], tuple[Any, ...]]] = [
        (
            "open-field-R2192, real",
            shared_recording("open-field-R2192").path,
            ["sorted", "lstm"],
            ("--config", folder / "binned.toml"),
        ),
        (
            "w-track-day3-run4, real, running",
            shared_recording("w-track-day3-run4").path,
            ["clusterless", "lstm"],
            running,
        ),
        (
            "open field, simulated, running",
            folder / "s.npz",
            ["clusterless", "lstm", "cnn"],
            running,
        ),
    ]
    for label, path, members, options in cases:
        chosen = [f"--decoder={name}" for name in members]
        result = json.loads(
            run_command("fuse", path, *chosen, "--fold", 4, "--warmup", 5, *options, "--json")[0]
        )
        errors = {name: f"{result[name]['mean_error_cm']:.2f}" for name in [*members, "fusion"]}
        weights = ", ".join(f"{each:.2f}" for each in result["weights"][0].values())
        yield [
            label,
            ", ".join(f"{name} {errors[name]}" for name in members),
            errors["fusion"],
            weights,
        ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(
            ["Recording", "Members' mean error (cm)", "Fusion (cm)", "Weights"], rows(Path(scratch))
        )
