"""The subscriber to an Event Broadcaster."""

import math
from typing import Annotated, Any, Literal

import msgspec
import zmq
from msgspec import Meta
from pydantic import Field

from placeloop.extend import (
    Clock,
    Gap,
    InputError,
    Message,
    SourceCounts,
    SourceSettings,
    Spikes,
    TcpAddress,
    Ttl,
    group_of,
)
from placeloop_plugins.open_ephys.wire import SampleNumber
from placeloop_plugins.subscriber import NOBLOCK, Subscriber

_MAX_QUEUED, _MAX_AT_ONCE, _MAX_BYTES = 50_000, 500, 100_000
_SILENCE_S = 0.5
_UNREADABLE = (msgspec.DecodeError, KeyError, TypeError, ValueError, OverflowError, RecursionError)


class EventBroadcasterSettings(SourceSettings):
    sends_signal = False

    address: TcpAddress = "tcp://127.0.0.1:5557"
    spikes: Literal["stream"] = "stream"
    stream: str | None = None
    block_ms: Annotated[float, Field(ge=1, le=200)] = 25.0


class _Event(msgspec.Struct):
    event_type: Literal["ttl", "spike"]
    stream: str
    source_node: Annotated[int, Meta(ge=0, le=65_535)]
    sample_rate: Annotated[float, Meta(ge=1, le=1e6)]
    sample_number: SampleNumber
    electrode: str = ""
    num_channels: Annotated[int, Meta(ge=0, le=64)] = 0
    sorted_id: Annotated[int, Meta(ge=0, le=2**31)] = 0
    line: Annotated[int, Meta(ge=0, le=255)] = 0
    state: bool = False


class EventBroadcasterSource(Subscriber):
    """There is no clock on the wire but the events, which come out of order within a block.

    So time is taken to be complete up to `block_ms` before the newest. There is no counter
    either, so lost messages go unnoticed, unless they leave half a second without an event.
    """

    Settings = EventBroadcasterSettings

    def __init__(self, settings: EventBroadcasterSettings) -> None:
        self._settings, self._stream = settings, settings.stream
        self.counts = SourceCounts()
        self._offset, self._newest = 0.0, -math.inf
        self._block_s = settings.block_ms / 1000

    def open(self, with_signal: bool) -> None:
        self.connect(self._settings.address, _MAX_QUEUED, _MAX_BYTES)

    def read(self) -> list[Message]:
        messages: list[Message] = []
        before, spikes = self._newest, []
        for _ in range(_MAX_AT_ONCE):
            try:
                parsed = self._parse(self.socket.recv_multipart(NOBLOCK))
            except zmq.Again:
                break
            if parsed:
                event, marks = parsed
                time = self._place(event.sample_number / event.sample_rate, messages)
                if event.event_type == "ttl":
                    messages.append(Ttl(time, event.source_node, event.line + 1, event.state))
                else:
                    spikes.append((time, group_of(event.electrode), marks, event.sorted_id - 1))
        if spikes:
            times, groups, amplitudes, units = zip(*spikes, strict=True)
            size = max(map(len, amplitudes))
            padded = [each + [math.nan] * (size - len(each)) for each in amplitudes]
            messages.append(Spikes.of(times, groups, padded, units))
        return messages + [Clock(self._newest - self._block_s)] * (self._newest > before)

    def _parse(self, frames: list[bytes]) -> tuple[_Event, list[float]] | None:
        try:
            record: Any = msgspec.json.decode(frames[-1])
            event = msgspec.convert(record, _Event)
            marks = [float(record[f"amp{number + 1}"]) for number in range(event.num_channels)]
        except _UNREADABLE:
            is_binary = len(frames) == len(frames[0]) == 2 and frames[1][:1] in (b"\1", b"\2")
            if is_binary and self._stream is None:
                raise InputError(
                    "the Event Broadcaster sends raw binary; set its format to JSON."
                ) from None
            self.counts.messages_invalid += 1
            return None
        self._stream = self._stream or event.stream
        if event.stream != self._stream and not self._settings.stream:
            raise InputError(
                f'the Event Broadcaster sends "{self._stream}" and "{event.stream}"; choose one '
                "with stream under [source]."
            )
        marks = [min(max(each, -1e9), 1e9) for each in marks]
        return (event, marks) if event.stream == self._stream else None

    def _place(self, seconds: float, messages: list[Message]) -> float:
        """On a clock that runs on when sample numbers go back."""
        time, complete = seconds + self._offset, self._newest - self._block_s
        if self._newest == -math.inf:
            messages.append(Clock(time - self._block_s))
        elif time < self._newest - _SILENCE_S:
            self._offset += self._newest + self._block_s - time
            time = self._newest + self._block_s
            messages.append(Gap(complete, time, "sample numbers restarted"))
        elif time > self._newest + _SILENCE_S:
            messages.append(Gap(self._newest, time, "no events"))
        self._newest = max(self._newest, time)
        return time
