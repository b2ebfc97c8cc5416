"""The options that say how to read a recording, shared by every command that takes one."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from placeloop.recordings import Recording


@dataclass(frozen=True)
class Reading:
    position: Annotated[Path | None, Option(help="A CSV table of time (s), x and y (cm).")] = None

    def open(self, path: Path) -> "Recording":
        from placeloop.recordings import open_recording

        return open_recording(path, self.position)


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command's `reading` parameter to the user as one option for each of its fields."""
    own = dict(inspect.signature(command).parameters)
    if own.pop("reading", None) is None:
        return command
    shared = inspect.signature(Reading).parameters

    @wraps(command)
    def spread(**given: Any) -> None:
        command(reading=Reading(**{name: given.pop(name) for name in shared}), **given)

    parameters = [
        each.replace(kind=each.KEYWORD_ONLY) for each in (*own.values(), *shared.values())
    ]
    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spread.__annotations__ = {each.name: each.annotation for each in parameters}
    return spread
