"""Spiking inferred from LFP, through the command and with its defaults."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tools.benchmarks.common import print_table, run_command, shared_recording

MODELS = ("linear", "mlp", "lstm")


def rows(folder: Path) -> Iterator[list[Any]]:
    cases = {
        f"{name}, real": (shared_recording(name).path, ["mua"])
        for name in ("tetrodes-m851", "tetrodes-r1838")
    }
    run_command("simulate", folder / "s.npz", "--duration", 400, "--tetrodes", 4)
    cases["simulated, 4 tetrodes"] = folder / "s.npz", ["esa", "mua", "sua"]
    for label, (path, targets) in cases.items():
        options = [f"--target={target}" for target in targets]
        result = json.loads(
            run_command(
                "infer-spiking", path, *options, "--out", folder / "out", "--force", "--json"
            )[0]
        )
        for target in targets:
            scores = {model: result[f"{target} {model}"] for model in MODELS}
            (best,) = [model for model in MODELS if scores[model]["exported"]]
            control = f"{scores[best]['shifted_mean']:.3f}, {scores[best]['shifted_max']:.3f}"
            yield [
                label,
                target.upper(),
                *(f"{each['correlation']:.3f}" for each in scores.values()),
                best,
                control,
            ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(
            ["Recording", "Target", "Linear", "MLP", "LSTM", "Exported", "Shifted: mean, highest"],
            rows(Path(scratch)),
        )
