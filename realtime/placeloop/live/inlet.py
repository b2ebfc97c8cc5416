"""A run's input, and how it stands to the wall clock."""

import math
from collections.abc import Iterator
from dataclasses import fields
from time import perf_counter

from placeloop.core.messages import Block, Clock, Message, Position
from placeloop.core.plugins import load_plugin
from placeloop.engine.config import Config
from placeloop.engine.rig.source import Source, SourceCounts
from placeloop.engine.rig.tracker import Tracker
from placeloop.live.shedding import Shedder
from placeloop.live.status import StreamState
from placeloop.live.stream_clock import StreamClock
from placeloop.signal.spike_buffer import SpikeBuffer

_SILENCE_S = 0.5


class Inlet:
    """The source and the tracker. With `real_time` off, the wall clock decides nothing.

    `start` is the stream's first time, and `backlog` says that its data is too old to act on.
    """

    def __init__(
        self, source: Source, tracker: Tracker | None, config: Config, real_time: bool
    ) -> None:
        self.source, self.tracker, self.real_time = source, tracker, real_time
        self.start: float | None = None
        self.backlog = False
        self.clock = StreamClock()
        self.began = perf_counter()
        self._max_delay_s = config.interlock.max_delay_ms / 1000
        self._camera_delay_s = config.position.camera_delay_ms / 1000
        self._shedder = Shedder(self._max_delay_s / 2)
        self._waited_s, self._last_stamp = 0.0, -math.inf

    def wait(self, timeout_s: float) -> None:
        before = perf_counter()
        self.source.wait(timeout_s)
        self._waited_s += perf_counter() - before

    def admit(self, messages: list[Message], arrival: float, decoded_to: float) -> list[Message]:
        """Time what was read at `arrival`, and return what is not too old to be decoded."""
        waited_s, self._waited_s = self._waited_s, 0.0
        if not (clocks := [each.time for each in messages if isinstance(each, Clock)]):
            return messages
        newest = max(clocks[-1:] + [each.end for each in messages if isinstance(each, Block)])
        self.clock.observe(newest, arrival, waited_s)
        if self.start is None:
            self.start, self.began = clocks[0], arrival
        self.backlog = self.lag_s > self._max_delay_s
        return self._shedder.filter(messages, self.lag_s, max(decoded_to, self.start))

    def positions(self, now: float) -> Iterator[Position]:
        """The tracker's, stamped in stream time; so they are dropped while there is no stream."""
        for point in self.tracker.read() if self.tracker else ():
            if self.clock.running and now - self.clock.arrival < _SILENCE_S:
                self._last_stamp = max(self.clock.stream_time(now), self._last_stamp + 1e-6)
                yield Position(self._last_stamp - self._camera_delay_s, point)

    @property
    def lag_s(self) -> float:
        return self.clock.lag_s if self.real_time else 0.0

    def is_stale(self, now: float) -> bool:
        return self.real_time and now - self.clock.arrival > max(self._max_delay_s, 0.05)

    def state(self, now: float) -> StreamState:
        if self.start is None:
            return "waiting"
        if self.real_time and now - self.clock.arrival > _SILENCE_S:
            return "stopped"
        return "behind" if self.backlog else "running"

    def counts(self, spikes: SpikeBuffer) -> dict[str, int]:
        """The fields of `Counts`."""
        counts = self.source.counts
        return {
            **{each.name: getattr(counts, each.name) for each in fields(SourceCounts)},
            "spikes_late": spikes.late,
            "spikes_invalid": spikes.invalid,
            "spikes_shed": self._shedder.spikes,
        }


def source_of(config: Config) -> Source:
    return load_plugin("sources", config.source.kind)(config.source)


def tracker_of(config: Config) -> Tracker | None:
    table = config.position
    return None if table.kind == "none" else load_plugin("trackers", table.kind)(table)
