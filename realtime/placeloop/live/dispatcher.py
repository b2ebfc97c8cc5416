"""Carries out the interlock's decisions in wall time."""

import math
from collections import deque
from collections.abc import Iterator
from time import perf_counter

from placeloop.core.messages import Decision, Ttl
from placeloop.engine.config import Config
from placeloop.engine.rig.output import Stimulus
from placeloop.live.output_worker import Order, OutputWorker, WriteAhead
from placeloop.storage.events import Delivery, Echo

_CONNECT_S = 5.0
_CLOSE_S = 5.0
_MAX_ECHO_S = 1.0


class Dispatcher:
    """Without `drive_outputs` no device is opened, and stimuli end as "simulated"."""

    def __init__(self, config: Config, drive_outputs: bool, write_ahead: WriteAhead) -> None:
        self._config, self.drives_outputs, self._write_ahead = config, drive_outputs, write_ahead
        self._outputs_of = {trigger.name: trigger.outputs for trigger in config.triggers}
        self._reports: deque[Delivery] = deque()
        self._announcements: list[tuple[Order, Decision]] = []
        self._unechoed: dict[str, deque[Decision]] = {
            name: deque(maxlen=16)
            for name, settings in config.outputs.items()
            if settings.loopback_line and drive_outputs
        }
        driven = {name for each in config.triggers if not each.detect_only for name in each.outputs}
        self.workers = {
            name: OutputWorker(name, config.outputs[name], self._reports.append, write_ahead)
            for name in sorted(driven if drive_outputs else ())
        }

    def await_devices(self) -> None:
        deadline = perf_counter() + _CONNECT_S
        for worker in self.workers.values():
            worker.tried.wait(max(deadline - perf_counter(), 0))

    def submit(self, decision: Decision, earliest: float) -> None:
        """`earliest` is the reading of `perf_counter` at which the stimulus is due."""
        stimulus = Stimulus(decision.number, decision.trigger, decision.due)
        order = Order(stimulus, earliest, earliest + self._config.interlock.max_delay_ms / 1000)
        for name in self._outputs_of[decision.trigger]:
            if name in self.workers:
                self.workers[name].submit(order)
            else:
                self._reports.append(order.ends_as(name, "simulated"))
            if name in self._unechoed:
                self._unechoed[name].append(decision)
        self._announcements.append((order, decision))

    @property
    def next_due(self) -> float:
        return min((order.earliest for order, _ in self._announcements), default=math.inf)

    def announcements(self) -> Iterator[Decision]:
        """The stimuli to publish now. The published stream is the output of last resort."""
        now = perf_counter()
        for order, decision in [each for each in self._announcements if each[0].earliest <= now]:
            self._announcements.remove((order, decision))
            in_time = now <= order.latest
            if not self._outputs_of[decision.trigger]:
                refusal = order.refusal(None, self._write_ahead)
                self._reports.append(refusal or order.ends_as(None, "delivered", now))
                in_time = not refusal
            if in_time:
                yield decision

    def deliveries(self) -> Iterator[Delivery]:
        for worker in self.workers.values():
            worker.watch(perf_counter())
        while self._reports:
            yield self._reports.popleft()

    def echoes(self, edge: Ttl) -> Iterator[Echo]:
        for name, waiting in self._unechoed.items():
            if edge.high and edge.line == self._config.outputs[name].loopback_line:
                cause = None
                while waiting and waiting[0].time <= edge.time:
                    cause = waiting.popleft()
                if cause and edge.time - cause.due <= _MAX_ECHO_S:
                    yield Echo(edge.time, cause.number, name, (edge.time - cause.due) * 1000)

    def cancel(self, reason: str, abort: bool = False) -> None:
        """Drop every stimulus that is still waiting. With `abort`, end running pulses too."""
        for worker in self.workers.values():
            worker.cancel(reason, abort)
        while self._announcements:
            order, decision = self._announcements.pop(0)
            if not self._outputs_of[decision.trigger]:
                self._reports.append(order.ends_as(None, "cancelled", detail=reason))

    def close(self) -> list[str]:
        """Set every line low. Returns the outputs whose line could not be confirmed low."""
        self.cancel("the run ended")
        for worker in self.workers.values():
            worker.begin_closing()
        deadline = perf_counter() + _CLOSE_S
        for worker in self.workers.values():
            worker.join(max(deadline - perf_counter(), 0))
        return [name for name, worker in self.workers.items() if worker.may_be_high]
