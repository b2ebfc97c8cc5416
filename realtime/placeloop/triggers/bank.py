"""A run's triggers: checks their conditions and puts the result to the interlock."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from placeloop.core.errors import InputError
from placeloop.core.intervals import Intervals
from placeloop.core.messages import Decision
from placeloop.triggers.condition import Condition, Moment, Setting, build_condition
from placeloop.triggers.interlock import Interlock
from placeloop.triggers.settings import InterlockConfig, TriggerConfig


@dataclass
class Trigger:
    config: TriggerConfig
    condition: Condition
    spent: bool = False  # it has acted since its condition last failed
    reasons: set[str | None] = field(default_factory=set)  # why it was held in that time


class TriggerBank:
    """`pulses_s` gives each output's pulse, by name."""

    def __init__(
        self,
        config: InterlockConfig,
        pulses_s: Mapping[str, float],
        setting: Setting,
        hidden: Intervals,
    ) -> None:
        self._setting, self._output_pulses_s = setting, pulses_s
        self._triggers: dict[str, Trigger] = {}
        self._pulses_s: dict[str, float] = {}
        self.interlock = Interlock(config, self._pulses_s, hidden)
        self._decisions = 0

    def build(self, config: TriggerConfig) -> Trigger:
        try:
            return Trigger(config, build_condition(config.condition, self._setting))
        except ValueError as error:
            raise InputError(f'trigger "{config.name}": {error}.') from error

    def install(self, triggers: Iterable[Trigger]) -> None:
        """Each takes the place of its namesake. Lock-outs and caps run on."""
        for trigger in triggers:
            name, outputs = trigger.config.name, trigger.config.outputs
            trigger.spent = name in self._triggers and self._triggers[name].spent
            self._triggers[name] = trigger
            self._pulses_s[name] = max((self._output_pulses_s[each] for each in outputs), default=0)

    def check(self, moment: Moment) -> list[Decision]:
        decisions = []
        for trigger in self._triggers.values():
            verdict = trigger.condition.check(moment)
            if not verdict.holds:
                trigger.reasons.clear()
                trigger.spent &= verdict.doubt is not None
                continue
            if trigger.spent and not trigger.config.repeat:
                continue
            doubt = verdict.doubt if 0 <= verdict.lead_s < math.inf else "non-finite estimate"
            outcome, reason, due = self.interlock.request(
                trigger.config, moment.time, verdict.lead_s, doubt
            )
            if outcome != "held":
                trigger.spent = True
                trigger.reasons.clear()
            elif reason in trigger.reasons:
                continue  # one hold is one decision, however many steps it lasts
            trigger.reasons.add(reason)
            self._decisions += 1
            name, evidence = trigger.config.name, verdict.evidence
            decisions.append(
                Decision(moment.time, self._decisions, name, outcome, reason, due, evidence)
            )
        return decisions
