"""What a condition is given, and what it answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from placeloop.core.messages import Estimate, Tracked
from placeloop.core.plugins import load_plugin
from placeloop.core.settings import suggest
from placeloop.signal.detectors import Detectors
from placeloop.spaces import Space
from placeloop.triggers.settings import ConditionSettings


@dataclass(frozen=True)
class Setting:
    """What stays the same through a run. `steps_s` gives each decoder's step, by name."""

    space: Space | None
    steps_s: Mapping[str, float]
    detectors: Detectors

    def need_space(self) -> Space:
        if self.space is None:
            raise ValueError("it needs a space; add a [space] table")
        return self.space

    def decoder(self, name: str | None) -> str:
        """Check a decoder's name. It may be left out where there is only one."""
        if name is None and len(self.steps_s) == 1:
            return next(iter(self.steps_s))
        if name is None or name not in self.steps_s:
            raise ValueError(f'set "decoder" to a decoder\'s name; {suggest(name, self.steps_s)}')
        return name


@dataclass(slots=True)
class Moment:
    """All that is known at `time`. `lines` holds TTL states by (source node, line)."""

    time: float = 0.0
    tracked: Tracked | None = None
    estimates: dict[str, Estimate] = field(default_factory=dict)
    lines: dict[tuple[int, int], bool] = field(default_factory=dict)


@dataclass(slots=True)
class Verdict:
    """Whether a condition holds. With a `doubt` it only may hold, and no stimulus follows.

    `lead_s` asks for the stimulus that long after the moment.
    """

    holds: bool
    evidence: dict[str, Any] = field(default_factory=dict)
    doubt: str | None = None
    lead_s: float = 0.0


class Condition(Protocol):
    """Built as Condition(settings, setting), where a ValueError means bad config."""

    def check(self, moment: Moment) -> Verdict:
        """Called at every moment, in order. It must use no wall clock and must not block."""


def build_condition(settings: ConditionSettings, setting: Setting) -> Condition:
    return load_plugin("conditions", settings.kind)(settings, setting)


def doubt_about(estimate: Estimate) -> str | None:
    if not math.isfinite(sum(estimate.position) + estimate.posterior.sum()):
        return "non-finite estimate"
    if estimate.behind:
        return "decoder behind"
    if not estimate.trained:
        return "untrained model"
    return "blanked" if estimate.blanked else None
