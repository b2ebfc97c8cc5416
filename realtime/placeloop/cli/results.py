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
    subject: Annotated[str | None, Option(help="For NWB: the animal's name or number.")] = None,
    species: Annotated[str | None, Option(help='For NWB: as in "Rattus norvegicus".')] = None,
    sex: Annotated[str | None, Option(help="For NWB: M, F, O (other) or U (unknown).")] = None,
    age: Annotated[str | None, Option(help="For NWB: as in P120D, for 120 days.")] = None,
    force: opt.Force = False,
) -> None:
    """Write a run's estimates as a CSV table, or all of the run as NWB."""
    from placeloop.storage.folders import check_file_free
    from placeloop.storage.run import Run
    from placeloop.storage.run_tables import Tables
    from placeloop.storage.tables import write_estimates

    if out.suffix.lower() not in (".csv", ".nwb"):
        raise InputError(f"{out}: end the name with .csv or .nwb.")
    stored, animal = Run(run), {"subject": subject, "species": species, "sex": sex, "age": age}
    if out.suffix.lower() == ".nwb":
        from placeloop.storage.nwb_export import subject_of, write_nwb

        check_file_free(out, force)
        with stored.undamaged():
            write_nwb(stored, out, subject_of(subject, species, sex, age))
        if unknown := ", ".join(f"--{key}" for key, each in animal.items() if not each):
            opt.note(f"Note: what you left out of the subject is stored as unknown; add {unknown}.")
        print(f"Wrote {out}")
        return
    if given := [key for key, each in animal.items() if each]:
        raise InputError(f"--{given[0]} is for NWB; leave it out, or end the name with .nwb.")
    name = stored.choose_decoder(decoder)
    check_file_free(out, force)
    count = write_estimates(out, Tables(stored).estimates(name))
    print(f"Wrote {count} estimates of {name} to {out}")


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
