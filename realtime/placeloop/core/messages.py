"""What goes into the engine and what comes out.

Times are seconds on the acquisition's clock, positions centimetres, amplitudes microvolts.
"""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Array = NDArray[Any]
Action = Literal["arm", "disarm", "freeze", "resume", "backlog", "caught-up", "unsaved", "saved"]


class Clock(Struct, frozen=True):
    """All input from before `time` has been pushed. The first clock marks the start."""

    time: float


class Block(Struct, frozen=True):
    """Continuous signal: float32 `data` of shape (channels, samples), starting at `time`.

    Of several streams, all give spikes, and only `stream` 0 reaches the other stages.
    """

    time: float
    rate: float
    channels: tuple[int, ...]
    data: Array
    stream: int = 0

    @property
    def end(self) -> float:
        return self.time + self.data.shape[1] / self.rate


class Spikes(Struct, frozen=True):
    """A batch of spikes, in any order.

    `marks` is float32 (spikes, channels); groups with fewer channels are padded with NaN.
    `units` is -1 where unsorted. `widths` (trough to peak, seconds) is NaN where unknown.
    """

    times: Array
    groups: Array
    marks: Array
    units: Array
    widths: Array

    @classmethod
    def of(
        cls,
        times: Any = (),
        groups: Any = None,
        marks: Any = None,
        units: Any = None,
        widths: Any = None,
    ) -> Self:
        """Build a batch from anything array-like, filling in what is absent."""
        count = len(times)
        return cls(
            np.asarray(times, np.float64),
            np.zeros(count, np.int64) if groups is None else np.asarray(groups, np.int64),
            np.ascontiguousarray(np.zeros((count, 0)) if marks is None else marks, np.float32),
            np.full(count, -1, np.int64) if units is None else np.asarray(units, np.int64),
            np.asarray(np.full(count, np.nan) if widths is None else widths, np.float32),
        )

    @classmethod
    def join(cls, batches: Sequence["Spikes"]) -> Self:
        if not batches:
            return cls.of()
        size = max(batch.marks.shape[1] for batch in batches)
        return cls(
            np.concatenate([batch.times for batch in batches]),
            np.concatenate([batch.groups for batch in batches]),
            np.concatenate([pad_marks(batch.marks, size) for batch in batches]),
            np.concatenate([batch.units for batch in batches]),
            np.concatenate([batch.widths for batch in batches]),
        )

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: Any) -> "Spikes":
        return Spikes(
            self.times[rows],
            self.groups[rows],
            self.marks[rows],
            self.units[rows],
            self.widths[rows],
        )

    def in_order(self) -> "Spikes":
        """Sorted by time, then group, so that the order of arrival leaves no trace."""
        return self[np.lexsort((self.groups, self.times))]

    def between(self, start: float, end: float) -> "Spikes":
        """The spikes in [start, end) of a batch that is in order."""
        first, last = self.times.searchsorted((start, end)).tolist()
        return self[first:last]


def pad_marks(marks: Array, size: int) -> Array:
    if marks.shape[1] == size:
        return marks
    padded = np.full((len(marks), size), np.nan, np.float32)
    padded[:, : marks.shape[1]] = marks
    return padded


class Position(Struct, frozen=True):
    """One tracker sample; `position` is None where tracking was lost."""

    time: float
    position: tuple[float, ...] | None


class Ttl(Struct, frozen=True, tag="ttl"):
    """An edge on a digital line, counted from 1 as in the Open Ephys GUI."""

    time: float
    source: int
    line: int
    high: bool


def edges_between(before: int, after: int, time: float, source: int) -> list[Ttl]:
    """The edges that turn one 16-bit word of line states into another."""
    changed = before ^ after
    return [
        Ttl(time, source, bit + 1, bool(after >> bit & 1))
        for bit in range(16)
        if changed >> bit & 1
    ]


class Gap(Struct, frozen=True, tag="gap"):
    """The input in [time, end) is missing or incomplete."""

    time: float
    end: float
    reason: str


class Command(Struct, frozen=True, tag="command"):
    """A change of state that holds for everything after `time`."""

    time: float
    action: Action


class Change(Struct, frozen=True, tag="change"):
    """New values for everything after `time`, by keys such as "ripples.threshold_sd"."""

    time: float
    values: dict[str, Any]


class Note(Struct, frozen=True, tag="note"):
    time: float
    text: str


class Tracked(Struct, frozen=True):
    """The animal's movement, from past positions only. Heading is the direction of travel."""

    time: float
    position: tuple[float, ...]
    speed_cm_s: float | None
    heading_rad: float | None


class Estimate(Struct, frozen=True):
    """Where a decoder places the represented position, given the spikes before `time`.

    The 90% credible region is the bins where `posterior >= credible_level`; `credible_size` is
    its length or area. An estimate is `blanked` if a gap or a stimulus hid part of its step.
    It describes the moment `time - lag_s`. `targets` holds what else a network decodes, by name.
    It is `behind` if its decoder runs off the loop and has failed to keep up.
    """

    time: float
    decoder: str
    position: tuple[float, ...]
    posterior: Array
    credible_level: float
    credible_size: float
    jump_probability: float
    spikes: int
    trained: bool
    blanked: bool
    lag_s: float = 0.0
    targets: dict[str, float] = {}
    behind: bool = False

    def summary(self) -> dict[str, Any]:
        """Everything but the posterior, as it is published and logged."""
        return {name: getattr(self, name) for name in self.__struct_fields__ if name != "posterior"}


class Features(Struct, frozen=True):
    """What a stage made of the signal before `time`: one value for each of its channels."""

    time: float
    stage: str
    values: list[float]


class Detection(Struct, frozen=True, tag="detection"):
    """A ripple or burst began to be seen, at a `level` in standard deviations above baseline.

    An "artefact" is more spikes than neurons can fire, and its level is in Hz on each group.
    """

    time: float
    kind: str
    level: float


class Decision(Struct, frozen=True, tag="decision"):
    """What the interlock made of a trigger whose condition held.

    Only "fire" asks for a stimulus, at stream time `due`. `reason` says why one was "held".
    """

    time: float
    number: int
    trigger: str
    outcome: Literal["fire", "held", "sham", "detect-only"]
    reason: str | None
    due: float
    evidence: dict[str, Any]


Event = Ttl | Gap | Command | Change | Note
Message = Clock | Block | Spikes | Position | Event | Estimate
Product = Spikes | Tracked | Estimate | Features | Detection | Decision | Gap
