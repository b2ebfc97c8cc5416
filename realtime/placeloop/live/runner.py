"""The loop that joins a source, the engine and the outputs."""

import math
import time
from dataclasses import dataclass
from time import perf_counter

from placeloop.core.messages import (
    Block,
    Clock,
    Command,
    Decision,
    Detection,
    Gap,
    Message,
    Position,
    Product,
    Spikes,
    Ttl,
)
from placeloop.engine.assembly import Assembly
from placeloop.engine.devices import Source, Tracker
from placeloop.engine.engine import Engine
from placeloop.live.control import ControlServer
from placeloop.live.dispatcher import Dispatcher
from placeloop.live.model_saver import ModelSaver
from placeloop.live.operator import Operator
from placeloop.live.reporter import Reporter, Status
from placeloop.live.shedding import Shedder
from placeloop.live.side_lane import SideLanes
from placeloop.live.stream_check import check_signal, check_spikes
from placeloop.live.stream_clock import StreamClock
from placeloop.spaces.tracking import MAX_DROPOUT_S

_WAKE_S = 0.005  # bounds the error of a position's stamp, and the wait for a disarm
_STATUS_S = 0.25
_SILENCE_S = 0.5
_CHECKED_S = 5.0  # how long the stream is compared with what the networks were trained on
_YIELD_S = 0.0005


@dataclass
class Runner:
    """With `real_time` off, as in a rehearsal, the wall clock decides nothing."""

    assembly: Assembly
    engine: Engine
    lanes: SideLanes
    source: Source
    tracker: Tracker | None
    dispatcher: Dispatcher
    control: ControlServer
    operator: Operator
    saver: ModelSaver
    reporter: Reporter
    real_time: bool
    duration_s: float | None

    def __post_init__(self) -> None:
        self.config = self.assembly.config
        self._max_delay_s = self.config.interlock.max_delay_ms / 1000
        self._clock = StreamClock()
        self._shedder = Shedder(self._max_delay_s / 2)
        self._backlog = self._unsaved = self._signal_checked = False
        self._start: float | None = None
        self._began = perf_counter()
        self._last_stamp = self._last_position = -math.inf

    def run(self) -> None:
        waited_s, next_status = 0.0, 0.0
        self._began = perf_counter()
        while not self.operator.stopping:
            before = perf_counter()
            self.source.wait(min(max(self.dispatcher.next_due - before, 0), _WAKE_S))
            waited_s += perf_counter() - before
            # The operator is heard before the block that could fire.
            self.control.serve(self.operator.obey)
            messages = self.source.read()
            if messages is None or self.operator.stopping:
                break
            self._take_side_estimates()
            if messages:
                self._process(messages, waited_s)
                waited_s = 0.0
            now = perf_counter()
            if self.real_time and now - self._clock.arrival > self._patience_s():
                self.dispatcher.cancel("stale data")
            self._read_tracker(now)
            self.reporter.publish_triggers(self.dispatcher)
            self.reporter.record_deliveries(self.dispatcher)
            # Just after a block is when there is most time to spare.
            if now >= next_status and (messages or now >= next_status + 0.05):
                self.report_status()
                next_status = now + _STATUS_S
                if self.real_time and self._start is not None and not self._backlog:
                    self.saver.checkpoint_if_due(self.engine.time - self._start)
            self.operator.stopping |= self._is_over(now)

    def record_waiting(self) -> None:
        """Log what the operator did after the last block."""
        for event in self.operator.take_events(self.engine.time if self._start is not None else 0):
            self.reporter.record_input(event)

    def report_status(self, ended: bool = False) -> Status:
        now, started = perf_counter(), self._start is not None
        silent = self.real_time and now - self._clock.arrival > _SILENCE_S
        stream = "stopped" if silent else "behind" if self._backlog else "running"
        playback = self.operator.playback
        state = {
            "time": self.engine.time if started else None,
            "elapsed_s": self.engine.time - self._start if self._start is not None else 0.0,
            "stream": "ended" if ended else stream if started else "waiting",
            "lag_ms": self._clock.lag_s * 1000 if self.real_time else 0.0,
            "tracking": self.engine.time - self._last_position < 2 * MAX_DROPOUT_S,
            "decoders_behind": self.lanes.behind(self._max_delay_s),
            "expects_position": self.tracker is not None or self._last_position > -math.inf,
            "positions_invalid": self.tracker.invalid if self.tracker else 0,
            "armed": self.operator.armed and not ended,
            "playback": playback and {"speed": playback.speed, "paused": playback.paused},
            "model_fault": self.saver.fault,
        }
        return self.reporter.report_status(
            self._counts(), self.dispatcher, self.operator.config, state
        )

    def _counts(self) -> Status:
        return {
            **vars(self.source.counts),
            "spikes_late": self.engine.spikes.late,
            "spikes_invalid": self.engine.spikes.invalid,
            "spikes_shed": self._shedder.spikes,
        }

    def _process(self, messages: list[Message], waited_s: float) -> None:
        arrival = perf_counter()
        clocks = [each.time for each in messages if isinstance(each, Clock)]
        if clocks:
            newest = max(clocks[-1:] + [each.end for each in messages if isinstance(each, Block)])
            self._clock.observe(newest, arrival, waited_s)
            if self._start is None:
                self._start, self._began = clocks[0], arrival
                self.reporter.record_progress(clocks[0], self._counts())
            decoded_to = max(self.engine.time, self._start)
            if self.real_time:
                self._note_conditions()
                messages = self._shedder.filter(messages, self._clock.lag_s, decoded_to)
            messages = [*self.operator.take_events(decoded_to), *messages]
        products: list[Product] = []
        for message in messages:
            products += self.engine.push(message)
        if self.engine.time - (self._start or 0) < _CHECKED_S:
            self._check_networks(
                [*(each for each in messages if isinstance(each, Block)), *products]
            )
        if any(map(_is_gap, (*messages, *products))):
            self.dispatcher.cancel("gap")
        fired = [each for each in products if isinstance(each, Decision) and each.outcome == "fire"]
        for decision in fired:
            due = self._clock.wall_time(decision.due) if self.real_time else perf_counter()
            self.dispatcher.submit(decision, due)
        if fired:
            self.reporter.publish_triggers(self.dispatcher)
            if self.dispatcher.workers:
                time.sleep(_YIELD_S)  # leave the interpreter to the outputs' threads
        self.reporter.publish_estimates(products, arrival)
        for message in messages:
            self._record(message)
        self.reporter.record_products(products)
        self.reporter.publish_levels()
        self.engine.prepare()
        self.lanes.release()

    def _take_side_estimates(self) -> None:
        for estimate in self.lanes.collect():
            products = self.engine.push(estimate)
            self.reporter.publish_estimates(products, None)
            self.reporter.record_products(products)

    def _check_networks(self, items: list[Message | Product]) -> None:
        for item in items:
            if isinstance(item, Block) and not item.stream and not self._signal_checked:
                self._signal_checked = True
                for decoder in self.assembly.networks:
                    check_signal(decoder.bundle, item.rate, item.channels)
            elif isinstance(item, Spikes):
                for decoder in self.assembly.networks:
                    check_spikes(decoder.bundle, item)

    def _note_conditions(self) -> None:
        """What the wall clock and the disk decide enters the engine as a logged command."""
        if (behind := self._clock.lag_s > self._max_delay_s) != self._backlog:
            self._backlog = self.reporter.terse = behind
            self.operator.command("backlog" if behind else "caught-up")
            if behind:
                self.dispatcher.cancel("backlog")
        if (unsaved := self.reporter.log.fault is not None) != self._unsaved:
            self._unsaved = unsaved
            self.operator.command("unsaved" if unsaved else "saved")

    def _record(self, message: Message) -> None:
        if not isinstance(message, Clock | Block | Spikes):
            self.reporter.record_input(message)
        if isinstance(message, Ttl):
            for echo in self.dispatcher.echoes(message):
                self.reporter.record_event(echo)
        elif isinstance(message, Position) and message.position:
            self._last_position = message.time
        elif isinstance(message, Command) and message.action in ("arm", "disarm"):
            self.operator.armed = message.action == "arm"

    def _read_tracker(self, now: float) -> None:
        for point in self.tracker.read() if self.tracker else ():
            if self._clock.running and now - self._clock.arrival < _SILENCE_S:
                self._last_stamp = max(self._clock.stream_time(now), self._last_stamp + 1e-6)
                message = Position(
                    self._last_stamp - self.config.position.camera_delay_ms / 1000, point
                )
                self._record(message)
                self.reporter.record_products(self.engine.push(message))

    def _patience_s(self) -> float:
        return max(self._max_delay_s, 0.05)

    def _is_over(self, now: float) -> bool:
        """The duration is stream time. If the stream is silent, the wall clock stands in."""
        if self.duration_s is None:
            return False
        if self._start is not None and self.engine.time - self._start >= self.duration_s:
            return True
        silent = self.real_time and now - self._clock.arrival > _SILENCE_S
        return silent and now - self._began >= self.duration_s


def _is_gap(item: Message | Product) -> bool:
    return isinstance(item, Gap) or (isinstance(item, Detection) and item.kind == "artefact")
