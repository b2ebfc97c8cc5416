"""The `placeloop` command. Each command imports its own machinery, so that start-up is quick."""

import os
import sys
from importlib import import_module

import typer

from placeloop.cli.shared_options import with_shared_options
from placeloop.core.errors import InputError, RunError

app = typer.Typer(
    help="Decode position from hippocampal activity in real time, and close the loop.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_MODULES = (
    "demo prepare live replay serve files results find_replay offline fuse sweep population bench"
)
for module in _MODULES.split():
    for command in import_module(f"placeloop.cli.{module}").COMMANDS:
        app.command()(with_shared_options(command))


def main() -> None:
    # Nothing here gains from threaded BLAS, and its idle threads spin on the loop's core.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy console cannot show every name
    try:
        app(prog_name="placeloop")
    except (InputError, RunError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
