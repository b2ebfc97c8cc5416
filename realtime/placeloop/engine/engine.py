"""The pure core: messages in, estimates and decisions out. No sockets, files or wall clock."""

import math
from bisect import insort
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from msgspec import structs

from placeloop.core.intervals import Intervals
from placeloop.core.messages import (
    Block,
    Change,
    Clock,
    Command,
    Detection,
    Estimate,
    Gap,
    Message,
    Position,
    Product,
    Spikes,
    Ttl,
)
from placeloop.decoders.bayesian.decoder import Decoder, SignalDecoder, Stage
from placeloop.decoders.fusion.decoder import FusionDecoder
from placeloop.engine.changes import changed
from placeloop.engine.config import Config
from placeloop.engine.intake import Intake
from placeloop.engine.learner import Learner
from placeloop.signal.band import TICK_MS, TICK_S
from placeloop.signal.detectors import Detectors
from placeloop.signal.spike_buffer import SpikeBuffer
from placeloop.spaces import Space
from placeloop.spaces.tracking import Path
from placeloop.triggers.bank import TriggerBank
from placeloop.triggers.condition import Moment, Setting

_HISTORY_S = 2.5  # beyond the longest step and the camera delay: enough for any lesson
_LONG_GAP_S = 1.0  # a filter coasts through a shorter gap, and starts afresh after a longer one
_ARTEFACT_S, _ARTEFACT_SPIKES = 0.02, 40
_TIME = attrgetter("time")


class _Retuning(NamedTuple):
    time: float
    config: Config


class Engine:
    """Input waits until a Clock says that it is complete, and is then worked through in ticks.

    Ticks lie on whole multiples of each decoder's step, so the way the input was cut into
    messages, and how early they came, changes nothing. With `decode` off it only learns.
    """

    def __init__(
        self,
        config: Config,
        space: Space | None,
        decoders: Sequence[Decoder],
        decode: bool = True,
        stages: Sequence[Stage] = (),
    ) -> None:
        self.time = -math.inf
        self.decoders = list(decoders)
        self.spikes = SpikeBuffer(config.detection.min_width_ms / 1000)
        self.frozen = False
        self._decode = decode
        self.config = config  # with every change that has been pushed
        self._listeners = [each for each in decoders if isinstance(each, SignalDecoder)]
        self._max_delay_s = config.interlock.max_delay_ms / 1000
        self._camera_delay_s = config.position.camera_delay_ms / 1000
        self._path = Path(2 if space is None else space.centers.shape[1])
        self._hidden = Intervals()
        self._streamed = config.source.spikes == "stream"
        self.detectors = Detectors(config)
        self._intake = Intake(config, self.detectors, self._listeners, stages)
        self._learner = Learner(self.decoders, self.spikes, self._path, self._hidden)

        steps_s = {decoder.name: decoder.step_s for decoder in decoders}
        self._triggers = TriggerBank(config, Setting(space, steps_s, self.detectors), self._hidden)
        self._moment = Moment()
        for decoder in decoders:
            if isinstance(decoder, FusionDecoder):
                decoder.follow(self._moment.estimates)
        self._changes: list[Ttl | Command | Gap | _Retuning] = []
        self._in_artefact = False
        self._periods_ms = {round(step_s * 1000) for step_s in steps_s.values()}
        if self.detectors or not decoders:
            self._periods_ms.add(TICK_MS)
        self._history_s = _HISTORY_S + self._camera_delay_s + max(self._periods_ms) / 1000
        self._tick_ms = 0

    def push(self, message: Message) -> list[Product]:
        """Take one message, and return what it produced."""
        match message:
            case Clock():
                return self._advance(float(message.time))
            case Block():
                return self._take(message)
            case Estimate():  # of a decoder that runs off the loop
                self._moment.estimates[message.decoder] = message
                return [message]
            case Spikes() if self._streamed:
                return self._accept(message)
            case Position():
                tracked = self._path.add(message)
                return [tracked] if tracked else []
            case Ttl() | Command() | Gap():
                insort(self._changes, message, key=_TIME)
            case Change():
                self.config = changed(self.config, message.values)
                self._intake.retune(message.time, self.config.detection)
                insort(self._changes, _Retuning(message.time, self.config), key=_TIME)
        return []

    def check_triggers(self, config: Config) -> None:
        """Raise an InputError if a trigger that differs from the present ones cannot be built."""
        for trigger in config.triggers:
            if trigger not in self.config.triggers:
                self._triggers.condition_of(trigger)

    def prepare(self) -> None:
        """Use idle time for learning that the next tick would begin with. Changes no result."""
        self._learner.catch_up()
        horizon = self.time - self._history_s
        self.spikes.forget(horizon)
        self._path.forget(horizon)
        self._hidden.forget(horizon)

    def _take(self, block: Block) -> list[Product]:
        products: list[Product] = []
        for product in self._intake.push(block):
            if isinstance(product, Gap):
                self.push(product)
            products += self._accept(product) if isinstance(product, Spikes) else [product]
        return products

    def _accept(self, spikes: Spikes) -> list[Product]:
        accepted = self.spikes.add(spikes, not_before=self.time)
        return [accepted] if len(accepted) else []

    def _advance(self, time: float) -> list[Product]:
        if self.time == -math.inf:
            self._hidden.add(-math.inf, time)
            self._learner.start(time)
            self._tick_ms = self._tick_after(math.floor(time * 1000 + 1e-6))
        elif self._learner.pending or self.time - self.spikes.horizon > 2 * self._history_s:
            self.prepare()
        self.time = max(self.time, time)
        products: list[Product] = []
        while self._tick_ms / 1000 <= self.time:
            self._learner.catch_up()
            resume = self._apply_changes(self._tick_ms / 1000)
            if resume is None:
                self._tick(self._tick_ms, products)
            else:
                self._tick_ms = max(self._tick_ms, math.ceil(resume * 1000))
            self._tick_ms = self._tick_after(self._tick_ms)
        return products

    def _tick_after(self, tick_ms: int) -> int:
        return min((tick_ms // period + 1) * period for period in self._periods_ms)

    def _apply_changes(self, time: float) -> float | None:
        """Apply what happened before `time`. Returns the end of a long gap, if one has begun."""
        resume = None
        while self._changes and self._changes[0].time < time:
            change = self._changes.pop(0)
            if isinstance(change, Ttl):
                self._moment.lines[change.source, change.line] = change.high
            elif isinstance(change, Command):
                self._triggers.interlock.obey(change.action)
                if change.action in ("freeze", "resume"):
                    self.frozen = change.action == "freeze"
            elif isinstance(change, _Retuning):
                self.detectors.retune(change.config)
                self._triggers.retune(change.config)
            else:
                self._hide(change)
                self._moment.lines.clear()  # an edge may have been lost
                if change.end - change.time > _LONG_GAP_S:
                    resume = change.end
                    self._start_afresh(resume)
        return resume

    def _hide(self, gap: Gap) -> None:
        self._hidden.add(gap.time, gap.end)
        self._triggers.interlock.note_gap(gap)

    def _watch_for_artefacts(self, time: float, spikes: Spikes, products: list[Product]) -> None:
        """Hide a stretch with more unsorted spikes on each group than neurons can fire."""
        first, last = spikes.times.searchsorted((time - _ARTEFACT_S, time)).tolist()
        rate_hz = 0.0
        if last - first >= _ARTEFACT_SPIKES and spikes.marks.shape[1]:
            groups = spikes.groups[first:last][spikes.units[first:last] < 0].tolist()
            if len(groups) >= _ARTEFACT_SPIKES:
                rate_hz = len(groups) / len(set(groups)) / _ARTEFACT_S
        began, self._in_artefact = (
            not self._in_artefact,
            rate_hz > self.config.detection.max_rate_hz,
        )
        if self._in_artefact:
            self._hide(Gap(time - 2 * _ARTEFACT_S, time + 2 * _ARTEFACT_S, "artefact"))
            products += [Detection(time, "artefact", rate_hz)] * began

    def _start_afresh(self, time: float) -> None:
        self._learner.start(time)
        self._moment.estimates.clear()
        for decoder in self.decoders:
            decoder.reset()

    def _tick(self, tick_ms: int, products: list[Product]) -> None:
        moment, spikes = self._moment, self.spikes.in_order()
        moment.time = time = tick_ms / 1000
        # Later positions may or may not have arrived yet, so they must not be looked at.
        tracked_until = time - self._camera_delay_s
        self._watch_for_artefacts(time, spikes, products)
        self._learner.schedule(tracked_until, self.frozen or self._triggers.interlock.backlog)
        if not self._decode:
            return
        moment.tracked = self._path.latest(tracked_until)
        self._mark_overdue(time)

        for decoder in self.decoders:
            step_ms = round(decoder.step_s * 1000)
            if tick_ms % step_ms == 0:
                start = (tick_ms - step_ms) / 1000
                seen, hidden_s = spikes.between(start, time), self._hidden.overlap(start, time)
                if hidden_s:
                    seen = seen[np.flatnonzero(self._hidden.excludes(seen.times))]
                if estimate := decoder.step(time, seen, hidden_s):
                    moment.estimates[decoder.name] = estimate
                    products.append(estimate)
        if self.detectors and tick_ms % TICK_MS == 0:
            blanked = self._hidden.overlap(time - TICK_S, time) > 0
            products += self.detectors.tick(time, spikes.times, blanked, moment.tracked)
        products += self._triggers.check(moment)

    def _mark_overdue(self, time: float) -> None:
        """An estimate from off the loop stands until its successor is `max_delay_ms` late."""
        for decoder in self._listeners:
            latest = self._moment.estimates.get(decoder.name)
            if latest and time - latest.time > decoder.step_s + self._max_delay_s + 1e-9:
                self._moment.estimates[decoder.name] = structs.replace(latest, behind=True)
