"""The commands that turn a run into something to keep."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from placeloop.cli import options as opt
from placeloop.errors import InputError


def export(
    run: Annotated[Path, Argument(metavar="RUN")],
    out: Annotated[Path, Argument(metavar="OUT.csv")],
    decoder: Annotated[str | None, Option(help="Whose estimates [default: the first].")] = None,
    force: opt.Force = False,
) -> None:
    """Write a run's estimates as a table of time, x and y."""
    from placeloop.config.section import suggest
    from placeloop.storage.folders import check_file_free
    from placeloop.storage.run import Run
    from placeloop.storage.tables import write_estimates

    if out.suffix.lower() != ".csv":
        raise InputError(f"{out}: only CSV can be written; end the name with .csv.")
    stored = Run(run)
    names = stored.decoder_names
    if not names:
        raise InputError(f"{run}: this run had no decoder, so it has no estimates to export.")
    if decoder is not None and decoder not in names:
        raise InputError(f'{run}: has no decoder "{decoder}"; {suggest(decoder, names)}')
    check_file_free(out, force)
    times, positions = stored.estimates(decoder or names[0])
    write_estimates(out, times, positions)
    print(f"Wrote {len(times)} estimates of {decoder or names[0]} to {out}")


COMMANDS = (export,)
