"""What a source, a tracker and an output must provide. Each is built as Plugin(settings)."""

from dataclasses import dataclass
from typing import Protocol

from placeloop.core.messages import Message


@dataclass
class SourceCounts:
    channels: int = 0
    samples: int = 0
    messages_lost: int = 0
    messages_invalid: int = 0


class Source(Protocol):
    """Neural data. Its times never go backwards, and a Gap precedes the Clock that passes it."""

    counts: SourceCounts

    def open(self, with_signal: bool) -> None:
        """Connect. Without `with_signal`, no Block is needed."""

    def wait(self, timeout_s: float) -> None:
        """Return when there may be something to read, or after the timeout."""

    def read(self) -> list[Message] | None:
        """What has arrived, up to the end of one block, without waiting. None once it has ended."""

    def close(self) -> None: ...


class Tracker(Protocol):
    """Position. `invalid` counts the packets that could not be used."""

    invalid: int

    def open(self) -> None: ...

    def read(self) -> list[tuple[float, ...] | None]:
        """The positions in cm that have arrived, without waiting; None for a lost frame."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Stimulus:
    """`time` is the stream time at which it is due."""

    number: int
    trigger: str
    time: float


class Output(Protocol):
    """A stimulator. Every call comes from its own thread, may block, and raises on a fault.

    After a fault it is closed and opened again. Unless it is `self_timed`, `low` is called to
    end each pulse. `low` is also called after `open` and before `close`.
    """

    self_timed: bool

    def open(self) -> None: ...

    def pulse(self, stimulus: Stimulus) -> None:
        """Start the pulse now or raise. It must never be queued for later."""

    def low(self) -> None: ...

    def probe(self) -> None:
        """Raise if the device cannot be reached. Called about once a second while idle."""

    def close(self) -> None: ...
