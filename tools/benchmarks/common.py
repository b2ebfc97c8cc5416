"""What the benchmarks share."""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from placeloop.config.config import Config
from placeloop.recordings import Recording, open_recording

DATA = Path(os.environ.get("PLACELOOP_DATA", Path(__file__).parents[3] / "shared" / "data"))


def shared_recording(name: str) -> Recording:
    path = DATA / "recordings" / f"{name}.npz"
    if not path.exists():
        print(f"Skipped: {path} is absent. Set PLACELOOP_DATA to the data folder.")
        sys.exit(0)
    return open_recording(path)


def decoder_config(**settings: Any) -> Config:
    return Config.model_validate({"decoders": [settings]})


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, each row printed as soon as it is measured."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        cells = [
            (f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}")
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        ]
        print("| " + " | ".join(cells) + " |", flush=True)
