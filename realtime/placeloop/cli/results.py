"""The commands that turn a run into something to keep."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from placeloop.cli import options as opt
from placeloop.core.errors import InputError


def export(
    run: Annotated[Path, Argument(metavar="RUN")],
    out: Annotated[Path, Argument(metavar="OUT.csv|OUT.nwb")],
    decoder: Annotated[
        str | None, Option(help="For CSV: whose estimates [default: the first].")
    ] = None,
    force: opt.Force = False,
) -> None:
    """Write a run's estimates as a table of time, x and y, or all of the run as NWB."""
    from placeloop.core.settings import suggest
    from placeloop.storage.folders import check_file_free
    from placeloop.storage.run import Run
    from placeloop.storage.tables import write_estimates

    if out.suffix.lower() not in (".csv", ".nwb"):
        raise InputError(f"{out}: end the name with .csv or .nwb.")
    stored = Run(run)
    if out.suffix.lower() == ".nwb":
        from placeloop.storage.nwb_export import write_nwb

        check_file_free(out, force)
        with stored.undamaged():
            write_nwb(stored, out)
        print(f"Wrote {out}")
        return
    names = stored.decoder_names
    if not names:
        raise InputError(f"{run}: this run had no decoder, so it has no estimates to export.")
    if decoder is not None and decoder not in names:
        raise InputError(f'{run}: has no decoder "{decoder}"; {suggest(decoder, names)}')
    check_file_free(out, force)
    times, positions = stored.estimates(decoder or names[0])
    write_estimates(out, times, positions)
    print(f"Wrote {len(times)} estimates of {decoder or names[0]} to {out}")


def report(
    run: Annotated[Path, Argument(metavar="RUN")],
    out: Annotated[Path | None, Option(help="The page [default: RUN/report.html].")] = None,
    force: opt.Force = False,
) -> None:
    """Write one self-contained HTML page about a run."""
    from placeloop.reports.run_page import run_page
    from placeloop.storage.folders import check_file_free, inside
    from placeloop.storage.run import Run

    stored, path = Run(run), out or inside(run, "report.html")
    check_file_free(path, force or out is None)
    with stored.undamaged():
        page = run_page(stored)
    page.write(path)
    print(f"Wrote {path}")


COMMANDS = (export, report)
