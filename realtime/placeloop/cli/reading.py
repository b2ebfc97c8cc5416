"""The options that say how to read a recording, shared by every command that takes one."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from placeloop.recordings import Recording


@dataclass(frozen=True)
class Reading:
    position: Annotated[Path | None, Option(help="A CSV table of time (s), x and y (cm).")] = None

    def open(self, path: Path) -> "Recording":
        from placeloop.recordings import open_recording

        return open_recording(path, self.position)
