"""The loop that joins a source, the engine and the outputs."""

import math
import time
from dataclasses import dataclass
from time import perf_counter
from typing import cast

from placeloop.assembly import Assembly
from placeloop.engine import Engine
from placeloop.live.control import ControlServer
from placeloop.live.dispatcher import Dispatcher
from placeloop.live.plugin_types import Source, Tracker
from placeloop.live.reporter import Reporter, Status
from placeloop.live.side_lane import SideLanes
from placeloop.live.stream_clock import StreamClock
from placeloop.messages import (
    Action,
    Block,
    Clock,
    Command,
    Decision,
    Gap,
    Message,
    Position,
    Product,
    Spikes,
    Ttl,
)
from placeloop.networks.stream_check import check_signal, check_spikes
from placeloop.tracking import MAX_DROPOUT_S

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
    reporter: Reporter
    real_time: bool
    armed: bool
    duration_s: float | None

    def __post_init__(self) -> None:
        self.config = self.assembly.config
        self.stopping = False
        self._clock = StreamClock()
        self._commands: list[Action] = ["arm"] if self.armed else []
        self._backlog = False
        self._start: float | None = None
        self._began = perf_counter()
        self._last_stamp = self._last_position = -math.inf

    def run(self) -> None:
        waited_s, next_status = 0.0, 0.0
        self._began = perf_counter()
        while not self.stopping:
            before = perf_counter()
            self.source.wait(min(max(self.dispatcher.next_due - before, 0), _WAKE_S))
            waited_s += perf_counter() - before
            # The operator is heard before the block that could fire.
            self.control.serve(self.obey)
            messages = self.source.read()
            if messages is None or self.stopping:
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
            self.stopping |= self._is_over(now)

    def obey(self, action: str) -> None:
        if action == "stop":
            self.stopping = True
            return
        self._commands.append(cast(Action, action))
        if action in ("arm", "disarm"):
            self.armed = action == "arm"
        if action == "disarm":
            self.dispatcher.cancel("disarmed", abort=True)

    def report_status(self, ended: bool = False) -> Status:
        now, started = perf_counter(), self._start is not None
        silent = self.real_time and now - self._clock.arrival > _SILENCE_S
        stream = "stopped" if silent else "behind" if self._backlog else "running"
        state = {
            "time": self.engine.time if started else None,
            "elapsed_s": self.engine.time - self._start if self._start is not None else 0.0,
            "stream": "ended" if ended else stream if started else "waiting",
            "lag_ms": self._clock.lag_s * 1000 if self.real_time else 0.0,
            "tracking": self.engine.time - self._last_position < 2 * MAX_DROPOUT_S,
            "decoders_behind": self.lanes.behind(self.config.interlock.max_delay_ms / 1000),
            "positions_invalid": self.tracker.invalid if self.tracker else 0,
            "armed": self.armed and not ended,
        }
        return self.reporter.report_status(self.engine, self.source.counts, self.dispatcher, state)

    def _process(self, messages: list[Message], waited_s: float) -> None:
        arrival = perf_counter()
        clocks = [each.time for each in messages if isinstance(each, Clock)]
        if clocks:
            newest = max(clocks[-1:] + [each.end for each in messages if isinstance(each, Block)])
            self._clock.observe(newest, arrival, waited_s)
            if self._start is None:
                self._start, self._began = clocks[0], arrival
                self.reporter.record_progress(clocks[0], self.engine, self.source.counts)
            messages = [*self._take_commands(max(self.engine.time, self._start)), *messages]
        if any(isinstance(each, Gap) for each in messages):
            self.dispatcher.cancel("gap")

        products: list[Product] = []
        for message in messages:
            products += self.engine.push(message)
        if self.engine.time - (self._start or 0) < _CHECKED_S:
            self._check_networks(
                [*(each for each in messages if isinstance(each, Block)), *products]
            )
        fired = [each for each in products if isinstance(each, Decision) and each.outcome == "fire"]
        for decision in fired:
            due = self._clock.wall_time(decision.due) if self.real_time else perf_counter()
            self.dispatcher.submit(decision, due)
        self.reporter.publish_estimates(products, arrival)
        if fired:
            self.reporter.publish_triggers(self.dispatcher)
            if self.dispatcher.workers:
                time.sleep(_YIELD_S)  # leave the interpreter to the outputs' threads

        for message in messages:
            self._record(message)
        self.reporter.record_products(products)
        self.engine.prepare()
        self.lanes.release()

    def _take_side_estimates(self) -> None:
        for estimate in self.lanes.collect():
            products = self.engine.push(estimate)
            self.reporter.publish_estimates(products, None)
            self.reporter.record_products(products)

    def _check_networks(self, items: list[Message | Product]) -> None:
        for decoder in self.assembly.networks:
            for item in items:
                if isinstance(item, Block):
                    check_signal(decoder.bundle, item.rate, item.channels)
                elif isinstance(item, Spikes):
                    check_spikes(decoder.bundle, item)

    def _take_commands(self, stream_time: float) -> list[Command]:
        behind = self.real_time and self._clock.lag_s * 1000 > self.config.interlock.max_delay_ms
        if behind != self._backlog:
            self._backlog = behind
            self._commands.append("backlog" if behind else "caught-up")
            if behind:
                self.dispatcher.cancel("backlog")
        commands, self._commands = self._commands, []
        return [Command(stream_time, action) for action in commands]

    def _record(self, message: Message) -> None:
        if isinstance(message, Position | Ttl | Gap | Command):
            self.reporter.record_input(message)
        if isinstance(message, Ttl):
            for echo in self.dispatcher.echoes(message):
                self.reporter.record_event(echo)
        elif isinstance(message, Position) and message.position:
            self._last_position = message.time
        elif isinstance(message, Command) and message.action in ("arm", "disarm"):
            self.armed = message.action == "arm"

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
        return max(self.config.interlock.max_delay_ms / 1000, 0.05)

    def _is_over(self, now: float) -> bool:
        """The duration is stream time. If the stream is silent, the wall clock stands in."""
        if self.duration_s is None:
            return False
        if self._start is not None and self.engine.time - self._start >= self.duration_s:
            return True
        silent = self.real_time and now - self._clock.arrival > _SILENCE_S
        return silent and now - self._began >= self.duration_s
