"""Telling the engine what the gate would refuse, so that a refusal spends no lock-out or cap."""

import math
from collections.abc import Iterator

from placeloop.core.messages import Hold
from placeloop.engine.engine import Engine
from placeloop.live.gate import Gate
from placeloop.triggers.settings import TriggerConfig


class Holds:
    """`due` is the stream time from which `review` may have news, if the stream itself is well.

    The gate does not depend on it, so whatever can be is worked out between blocks.
    """

    def __init__(self, engine: Engine, gate: Gate) -> None:
        self.due = -math.inf
        self._engine, self._gate = engine, gate
        self._reasons: dict[str, str | None] = {}
        self._fired_in: dict[str, float] = {}

    def note_firing(self, trigger: str, block_end: float) -> None:
        self._fired_in[trigger] = block_end

    def review(self, block_end: float, now: float) -> Iterator[Hold]:
        """The changes for a block that was read at `now`."""
        for trigger in self._triggers():
            reason = self._gate.fault(trigger, now)
            if not reason and block_end >= self._rested(trigger):
                # With a whole lock-out between two blocks, only jitter can make the second early.
                apart_s = block_end - self._fired_in.get(trigger.name, -math.inf)
                reason = self._gate.limit(trigger, now, lenient=apart_s > trigger.lockout_s - 1e-6)
            if reason != self._reasons.get(trigger.name):
                self._reasons[trigger.name] = reason
                yield Hold(self._engine.time, trigger.name, reason)

    def plan(self, now: float) -> None:
        self.due = math.inf
        for trigger in self._triggers():
            if self._reasons.get(trigger.name) or self._gate.fault(trigger, now):
                self.due = -math.inf
            elif self._gate.limit(trigger, now):
                self.due = min(self.due, self._rested(trigger))

    def _triggers(self) -> list[TriggerConfig]:
        why_off, triggers = self._engine.triggers.interlock.why_off, self._engine.config.triggers
        return [each for each in triggers if not (each.detect_only or why_off(each.name))]

    def _rested(self, trigger: TriggerConfig) -> float:
        return self._engine.triggers.interlock.locked_until.get(trigger.name, -math.inf)
