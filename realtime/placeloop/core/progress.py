"""How far each long job has come. Nothing is shown unless a caller has set a `WATCHER`."""

from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol, TypeVar

Item = TypeVar("Item")


@dataclass(eq=False)
class Chore:
    label: str
    total: float
    done: float = 0


class Watcher(Protocol):
    def begin(self, chore: Chore) -> None: ...

    def end(self, chore: Chore) -> None: ...


WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def under_way(label: str, total: float, done: float = 0) -> Iterator[Chore]:
    """The caller raises its `done`. A `total` of 0 is unknown."""
    chore = Chore(label, total, done)
    if watcher := WATCHER.get():
        watcher.begin(chore)
    try:
        yield chore
    finally:
        if watcher:
            watcher.end(chore)


def counted(items: Iterable[Item], label: str, total: float = 0) -> Iterator[Item]:
    """The same items. `total` is needed for those that have no length."""
    with under_way(label, len(items) if isinstance(items, Sized) else total) as chore:
        for item in items:
            yield item
            chore.done += 1
