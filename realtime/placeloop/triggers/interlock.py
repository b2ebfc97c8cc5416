"""Which triggers may fire, decided in stream time so that a replay repeats it."""

import math
import zlib
from collections.abc import Iterator, Mapping
from heapq import heappop, heappush
from typing import Literal

import numpy as np

from placeloop.core.intervals import Intervals
from placeloop.core.messages import Action, Gap
from placeloop.triggers.phases import OFF_IN_PHASE, PHASE_CAP, PHASE_ENDING, Phases
from placeloop.triggers.settings import InterlockConfig, OnRequest, TriggerPolicy

Outcome = Literal["fire", "held", "sham", "detect-only"]
SWITCHED_OFF = "switched off"
_MINUTE_S = 60.0
_DRAWS = 256


class Interlock:
    """Decides in stream time. `pulses_s` gives each trigger's longest pulse.

    Around each stimulus it adds a stretch to `hidden`, from which nothing is decoded or learnt.
    """

    def __init__(
        self,
        config: InterlockConfig,
        pulses_s: Mapping[str, float],
        hidden: Intervals,
        phases: Phases | None = None,
    ) -> None:
        self.armed, self.switched_off = False, set[str]()
        self.phases = phases or Phases()
        self._config, self._pulses_s, self._hidden = config, pulses_s, hidden
        self.backlog = self._unsaved = False
        self.holds: dict[str, str | None] = {}  # the last gate's, by trigger
        self._gaps = Intervals()
        self.locked_until: dict[str, float] = {}
        self._recent: list[float] = []  # a heap of when stimuli were due
        self._fired = 0
        self._random: dict[str, np.random.Generator] = {}
        self._drawn: dict[str, list[list[float]]] = {}

    def obey(self, action: Action, name: str | None = None) -> None:
        if action in ("arm", "disarm"):
            self.armed = action == "arm"
        elif action in ("backlog", "caught-up"):
            self.backlog = action == "backlog"
        elif action in ("unsaved", "saved"):
            self._unsaved = action == "unsaved"
        elif name and action in ("on", "off"):
            (self.switched_off.add if action == "off" else self.switched_off.discard)(name)

    def why_off(self, trigger: str) -> str | None:
        if trigger in self.switched_off:
            return SWITCHED_OFF
        return OFF_IN_PHASE if trigger in self.phases.off else None

    def note_gap(self, gap: Gap) -> None:
        self._gaps.forget(gap.time - _MINUTE_S)
        self._gaps.add(gap.time, gap.end + self._config.hold_after_gap_s)

    def request(
        self, trigger: TriggerPolicy, time: float, lead_s: float, doubt: str | None
    ) -> tuple[Outcome, str | None, float]:
        """The outcome, the reason if it is held, and the stream time at which it is due."""
        if reason := next(self.reasons_to_hold(trigger, time, doubt), None):
            return "held", reason, time
        sham, delay = self._draw(trigger)
        shortest, longest = trigger.delay_ms
        due = time + lead_s + (shortest + delay * (longest - shortest)) / 1000
        if self._blanks(trigger, due):
            return "held", "blanked", time
        self._drawn[trigger.name].pop()
        self.locked_until[trigger.name] = due + trigger.lockout_s
        if trigger.detect_only:
            return "detect-only", None, due

        # The pulse may start as late as max_delay_ms. Shams are blanked too, to be true controls.
        config = self._config
        tail_s = (config.max_delay_ms + config.blank_after_ms) / 1000 + self._pulses_s[trigger.name]
        self._hidden.add(due - config.blank_before_ms / 1000, due + tail_s)
        if sham < trigger.sham_fraction:
            return "sham", None, due
        heappush(self._recent, due)
        self._fired += 1
        self.phases.count(due)
        return "fire", None, due

    def reasons_to_hold(
        self, trigger: TriggerPolicy, time: float, doubt: str | None
    ) -> Iterator[str]:
        live, phases = not trigger.detect_only, self.phases
        if off := self.why_off(trigger.name):
            yield off
        if live and not self.armed:
            yield "disarmed"
        if self.backlog:
            yield "backlog"
        if live and self._unsaved:
            yield "not saving"
        if self._gaps.touches(time):
            yield "gap"
        if time < self.locked_until.get(trigger.name, -math.inf):
            yield "lock-out"
        if doubt:
            yield doubt
        if self._blanks(trigger, time):
            yield "blanked"
        if live and self._fired >= self._config.max_per_run:
            yield "run cap"
        if live and phases.is_ending:
            yield PHASE_ENDING
        elif live and phases.current.is_capped(phases.stimuli):
            yield PHASE_CAP
        while self._recent and time - self._recent[0] > _MINUTE_S + 1e-9:
            heappop(self._recent)
        if live and len(self._recent) >= phases.current.rate_cap(self._config.max_per_minute):
            yield "rate cap"
        if hold := self.holds.get(trigger.name):
            yield hold

    def _blanks(self, trigger: TriggerPolicy, time: float) -> bool:
        """No artefact can cause a request, and one often answers a trigger that has just fired."""
        return self._hidden.touches(time) and not isinstance(trigger, OnRequest)

    def _draw(self, trigger: TriggerPolicy) -> list[float]:
        """Two uniform numbers, which are kept until used: a hold must not bias the controls."""
        name = trigger.name
        if name not in self._random:
            self._random[name] = np.random.default_rng([trigger.seed, zlib.crc32(name.encode())])
        if not self._drawn.get(name):  # many at once, since a draw would delay a stimulus
            self._drawn[name] = self._random[name].random((_DRAWS, 2))[::-1].tolist()
        return self._drawn[name][-1]
