"""The pure core: messages in, estimates and decisions out. No sockets, files or wall clock."""

import math
from bisect import insort
from collections.abc import Sequence

import numpy as np
from msgspec import structs

from placeloop.config.config import Config
from placeloop.decoding.decoder import Decoder, SignalDecoder, Stage
from placeloop.decoding.learning import Learner
from placeloop.intervals import Intervals
from placeloop.messages import (
    Block,
    Clock,
    Command,
    Estimate,
    Gap,
    Message,
    Position,
    Product,
    Spikes,
    Ttl,
)
from placeloop.signal.band import TICK_MS, TICK_S
from placeloop.signal.detectors import Detectors
from placeloop.signal.spike_buffer import SpikeBuffer
from placeloop.signal.spike_detector import SpikeDetector
from placeloop.spaces import Space
from placeloop.tracking import Path
from placeloop.triggers.bank import TriggerBank
from placeloop.triggers.condition import Moment, Setting

_HISTORY_S = 2.5  # beyond the longest step and the camera delay: enough for any lesson
_LONG_GAP_S = 1.0  # a filter coasts through a shorter gap, and starts afresh after a longer one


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
        self._stages = list(stages)
        self._listeners = [each for each in decoders if isinstance(each, SignalDecoder)]
        self._max_delay_s = config.interlock.max_delay_ms / 1000
        self._camera_delay_s = config.position.camera_delay_ms / 1000
        self._path = Path(2 if space is None else space.centers.shape[1])
        self._hidden = Intervals()
        detect = config.source.spikes == "detect"
        self._spike_detector = SpikeDetector(config.detection) if detect else None
        self._detectors = Detectors(config)
        self._learner = Learner(self.decoders, self.spikes, self._path, self._hidden)

        steps_s = {decoder.name: decoder.step_s for decoder in decoders}
        self._triggers = TriggerBank(config, Setting(space, steps_s, self._detectors), self._hidden)
        self._moment = Moment()
        self._changes: list[Ttl | Command | Gap] = []
        self._periods_ms = {round(step_s * 1000) for step_s in steps_s.values()}
        if self._detectors or not decoders:
            self._periods_ms.add(TICK_MS)
        self._history_s = _HISTORY_S + self._camera_delay_s + max(self._periods_ms) / 1000
        self._tick_ms = 0

    def push(self, message: Message) -> list[Product]:
        """Take one message, and return what it produced."""
        match message:
            case Clock():
                return self._advance(float(message.time))
            case Block():
                self._detectors.push(message)
                for listener in self._listeners:
                    listener.push(message)
                products = (
                    self._accept(self._spike_detector.push(message)) if self._spike_detector else []
                )
                return products + [each for stage in self._stages for each in stage.push(message)]
            case Estimate():  # of a decoder that runs off the loop
                self._moment.estimates[message.decoder] = message
                return [message]
            case Spikes() if not self._spike_detector:
                return self._accept(message)
            case Position():
                tracked = self._path.add(message)
                return [tracked] if tracked else []
            case Ttl() | Command() | Gap():
                insort(self._changes, message, key=lambda change: change.time)
        return []

    def prepare(self) -> None:
        """Use idle time for learning that the next tick would begin with. Changes no result."""
        self._learner.catch_up()
        horizon = self.time - self._history_s
        self.spikes.forget(horizon)
        self._path.forget(horizon)
        self._hidden.forget(horizon)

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
            else:
                self._hidden.add(change.time, change.end)
                self._triggers.interlock.note_gap(change)
                self._moment.lines.clear()  # an edge may have been lost
                if change.end - change.time > _LONG_GAP_S:
                    resume = change.end
                    self._start_afresh(resume)
        return resume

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
        self._learner.schedule(tracked_until, self.frozen)
        if not self._decode:
            return
        moment.tracked = self._path.latest(tracked_until)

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
        self._mark_overdue(time)
        if self._detectors and tick_ms % TICK_MS == 0:
            blanked = self._hidden.overlap(time - TICK_S, time) > 0
            products += self._detectors.tick(time, spikes.times, blanked, moment.tracked)
        products += self._triggers.check(moment)

    def _mark_overdue(self, time: float) -> None:
        """An estimate from off the loop stands until its successor is `max_delay_ms` late."""
        for decoder in self._listeners:
            latest = self._moment.estimates.get(decoder.name)
            if latest and time - latest.time > decoder.step_s + self._max_delay_s + 1e-9:
                self._moment.estimates[decoder.name] = structs.replace(latest, behind=True)
