"""A fusion against its members on all five folds of real recordings, through the command."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tools.benchmarks.common import print_table, run_command, shared_recording

CASES = {"w-track-day3-run4": "clusterless", "cylinder-wilson-1": "sorted"}
BINNED = "open-field-R2192"


def rows(folder: Path) -> Iterator[list[Any]]:
    (folder / "binned.toml").write_text("[[decoders]]\nkind = 'sorted'\nstep_ms = 200")
    for name, kind in {**CASES, BINNED: "sorted"}.items():
        options = ("--config", folder / "binned.toml") if name == BINNED else ("--min-speed", 10)
        members = ("--decoder", kind, "--decoder", "lstm")
        path = shared_recording(name).path
        result = json.loads(
            run_command("fuse", path, *members, "--warmup", 5, *options, "--json")[0]
        )
        *alone, fused = (result[each]["mean_error_cm"] for each in (kind, "lstm", "fusion"))
        yield [
            name,
            kind,
            *(f"{each:.2f}" for each in (*alone, fused)),
            f"{1 - fused / min(alone):.1%}",
        ]


if __name__ == "__main__":
    header = ["Recording", "Filter", "Its error (cm)", "LSTM", "Fusion", "Under the better member"]
    with tempfile.TemporaryDirectory() as scratch:
        print_table(header, rows(Path(scratch)))
