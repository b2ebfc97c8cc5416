"""The command that explains a config's keys."""

import shutil
import textwrap
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from placeloop.cli.tables import aligned

if TYPE_CHECKING:
    from placeloop.engine.reference import Part


def config(
    key: Annotated[
        str | None,
        Argument(metavar="[KEY]", help="A table, a kind or a key, such as space or zone.dwell_ms."),
    ] = None,
) -> None:
    """Explain the tables and keys of a config, with their defaults."""
    from placeloop.engine.reference import look_up, parts

    if key:
        print("\n\n".join(map(_explained, look_up(key))))
        return
    tables = [part for part in parts() if not part.kinds]
    print(aligned([[part.heading, part.about.partition(". ")[0].rstrip(".")] for part in tables]))
    print('\nFor more, name a table, a kind or a key, as in "placeloop config zone".')


def _explained(part: "Part") -> str:
    from placeloop.engine.reference import REQUIRED

    def wrapped(text: str, indent: int) -> str:
        width, margin = min(shutil.get_terminal_size().columns, 100), " " * indent
        plain = text.replace("`", "")
        return textwrap.fill(plain, width, initial_indent=margin, subsequent_indent=margin)

    kinds = " or ".join(f'"{kind}"' for kind in part.kinds)
    lines = [part.heading + f" with kind = {kinds}" * bool(kinds)]
    lines += [wrapped(each, 2) for each in part.about.split("\n\n") if each]
    for key in part.keys:
        default = {REQUIRED: " (required)", "": ""}.get(key.default, f" = {key.default}")
        lines += ["", f"  {key.name}{default}", wrapped(key.meaning, 6)]
    return "\n".join(lines)


COMMANDS = (config,)
