"""The command that runs sweeps."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from placeloop.cli import options as opt
from placeloop.core.errors import RunError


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
    from placeloop.offline.sweeps import workflow
    from placeloop.offline.workers import open_workers
    from placeloop.reports.sweep_page import sweep_page
    from placeloop.storage.tables import write_table

    out = out or plan.with_name(f"{plan.stem}-results")
    with open_workers(workers or os.cpu_count() or 1, scheduler, out / "cells", opt.note) as pool:
        checked, rows = workflow.sweep(plan, out, pool)
    write_table(out / "results.csv", rows)
    sweep_page(plan.name, checked, rows).write(out / "report.html")
    if all("failure" in row for row in rows):
        raise RunError(f"every cell failed. The first: {rows[0]['failure']}")
    print(f"Wrote results.csv and report.html in {out}")


COMMANDS = (sweep,)
