"""Where position comes from."""

from typing import Annotated, Protocol

from pydantic import Field

from placeloop.core.settings import NonNegative, Section


class TrackerSettings(Section):
    """Where the animal's position comes from: the keys of [position]. A subclass adds its own.

    Args:
        kind: Which tracker sends it, or "none". A config that names no kind gets "osc".
        camera_delay_ms: How old a position is when it arrives.
        frozen_after_s: A position that repeats exactly for this long counts as lost; 0 means never.
            By default that is 2 s in a live run, and never in a file, which may have been rounded.

    Example:
        >>> class Mine(TrackerSettings):
        ...     pixels_per_cm: float = 4.0
    """

    kind: str
    camera_delay_ms: Annotated[float, Field(ge=0, le=1000)] = 0.0
    frozen_after_s: NonNegative | None = None


class Tracker(Protocol):
    """Position. `invalid` counts the packets that could not be used.

    Example:
        >>> one_read = [(50.0, 20.0), None, (51.0, 20.5)]
    """

    invalid: int

    def open(self) -> None:
        """Connect."""

    def read(self) -> list[tuple[float, ...] | None]:
        """The positions in cm that have arrived, without waiting; None for a lost frame."""

    def close(self) -> None:
        """Release what `open` took."""
