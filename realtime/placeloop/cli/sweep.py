"""The command that runs sweeps."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from placeloop.cli import options as opt


def sweep(
    plan: Annotated[Path, Argument(metavar="SWEEP.toml")],
    out: Annotated[
        Path | None, Option(help="Folder for the results [default: SWEEP-results].")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, max=256, help="Local processes [default: one a core].")
    ] = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Score recordings × decoders × settings × folds. Run it again to go on where it stopped."""
    from placeloop.core.plugins import require_plugin
    from placeloop.offline.workers import open_workers

    out = out or plan.with_name(f"{plan.stem}-results")
    workflow = require_plugin("workflows", "sweep")
    with open_workers(workers or os.cpu_count() or 1, scheduler, out / "cells", opt.note) as pool:
        workflow(plan, out, pool)
    print(f"Wrote results.csv and report.html in {out}")


COMMANDS = (sweep,)
