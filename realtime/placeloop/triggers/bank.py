"""A run's triggers: checks their conditions and puts the result to the interlock."""

import math
from dataclasses import dataclass, field

from placeloop.core.errors import InputError
from placeloop.core.intervals import Intervals
from placeloop.core.messages import Decision
from placeloop.engine.config import Config
from placeloop.triggers.condition import Condition, Moment, Setting, build_condition
from placeloop.triggers.interlock import Interlock
from placeloop.triggers.settings import TriggerConfig


@dataclass
class _Trigger:
    config: TriggerConfig
    condition: Condition
    spent: bool = False  # it has acted since its condition last failed
    reasons: set[str | None] = field(default_factory=set)  # why it was held in that time


class TriggerBank:
    def __init__(self, config: Config, setting: Setting, hidden: Intervals) -> None:
        self._setting = setting
        self._triggers: dict[str, _Trigger] = {}
        self._pulses_s: dict[str, float] = {}
        self.interlock = Interlock(config.interlock, self._pulses_s, hidden)
        self._decisions = 0
        self.retune(config)

    def retune(self, config: Config) -> None:
        """Build the triggers that are new or changed. Lock-outs and caps run on."""
        for trigger in config.triggers:
            known = self._triggers.get(trigger.name)
            if known and known.config is trigger:
                continue
            spent = bool(known and known.spent)
            self._triggers[trigger.name] = _Trigger(trigger, self.condition_of(trigger), spent)
            pulses_ms = [config.outputs[name].pulse_ms for name in trigger.outputs]
            self._pulses_s[trigger.name] = max(pulses_ms, default=0) / 1000

    def condition_of(self, trigger: TriggerConfig) -> Condition:
        try:
            return build_condition(trigger.condition, self._setting)
        except ValueError as error:
            raise InputError(f'trigger "{trigger.name}": {error}.') from error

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
