"""Plays a recording as Open Ephys and the tracker would send it."""

import time
from bisect import bisect_left
from collections.abc import Callable, Iterator

import numpy as np
import zmq

from placeloop.config.config import Config
from placeloop.electrodes import electrode_of
from placeloop.errors import InputError
from placeloop.messages import Array, Ttl
from placeloop.recordings import Recording
from placeloop.signal.spike_detector import MIN_RATE_HZ
from placeloop_plugins.open_ephys import wire
from placeloop_plugins.open_ephys.source import heartbeat_address
from placeloop_plugins.osc import OscSender, OscSettings

_BLOCK_S = 0.0232  # the GUI's default
_SPIKE_RATE_HZ = 30_000.0


class WireBlocks:
    """A recording's messages, block by block.

    Spike times need a fine clock, so beside spikes a slow signal is repeated up to 30 kHz. With
    no signal at all, one silent channel serves as the clock.
    """

    def __init__(self, recording: Recording, block_s: float = _BLOCK_S) -> None:
        self._recording = recording
        signal, spikes = recording.signal, recording.spikes
        native = signal is not None and (signal.rate >= MIN_RATE_HZ or not len(spikes))
        self.rate = signal.rate if signal and native else _SPIKE_RATE_HZ
        start, end = (signal.start, signal.end) if signal and native else recording.span()
        self.first = round(start * self.rate)
        self._last = round(end * self.rate) + (0 if native else wire.SPIKE_LAG + 1)
        self._length = max(round(block_s * self.rate), 1)
        self._native = native
        self._spike_samples = np.rint(spikes.times * self.rate).astype(np.int64)
        self._ttls = [change for change in recording.changes if isinstance(change, Ttl)]
        self._ttl_samples = [round(edge.time * self.rate) for edge in self._ttls]
        self._encoder = wire.Encoder("placeloop")

    def __iter__(self) -> Iterator[tuple[float, list[list[bytes]]]]:
        """Each block's end in seconds, and its messages."""
        encoder, spikes_sent, ttls_sent = self._encoder, 0, 0
        for first in range(self.first, self._last, self._length):
            last = min(first + self._length, self._last)
            encoder.unix_ms = int(time.time() * 1000)
            ttls_due = bisect_left(self._ttl_samples, last)
            messages = [
                encoder.ttl(edge.source, edge.line - 1, edge.high, round(edge.time * self.rate))
                for edge in self._ttls[ttls_sent:ttls_due]
            ]
            searched = last if last == self._last else last - wire.SPIKE_LAG
            spikes_due = int(self._spike_samples.searchsorted(searched))
            groups = self._recording.spikes.groups[spikes_sent:spikes_due]
            messages += map(self._spike, (spikes_sent + groups.argsort(kind="stable")).tolist())
            spikes_sent, ttls_sent = spikes_due, ttls_due
            for channel, samples in zip(*self._channels(first, last), strict=True):
                messages.append(encoder.data(channel, first, self.rate, samples))
            yield last / self.rate, messages

    def _spike(self, index: int) -> list[bytes]:
        recording, spikes = self._recording, self._recording.spikes
        if recording.waveform:
            waveform = recording.waveform(index)
        else:
            mark = spikes.marks[index]
            waveform = -mark[~np.isnan(mark), None] if len(mark) else np.zeros((1, 1))
        group, unit = int(spikes.groups[index]), int(spikes.units[index])
        name = recording.electrodes.get(group) or electrode_of(group)
        return self._encoder.spike(name, int(self._spike_samples[index]), unit + 1, waveform)

    def _channels(self, first: int, last: int) -> tuple[tuple[int, ...], Array]:
        signal = self._recording.signal
        if signal is None:
            return (0,), np.zeros((1, last - first), np.float32)
        if self._native:
            return signal.channels, signal.block(first - self.first, last - self.first).data
        rows = ((np.arange(first, last) / self.rate - signal.start) * signal.rate).astype(np.int64)
        rows = rows.clip(0, len(signal.samples) - 1)
        return signal.channels, signal.block(rows[0], rows[-1] + 1).data[:, rows - rows[0]]


class OpenEphysServer:
    """Sends to the addresses that `config` listens to."""

    def __init__(self, config: Config) -> None:
        self._address: str = getattr(config.source, "address")  # noqa: B009
        position = config.position
        self._tracker = position if isinstance(position, OscSettings) else None

    def serve(
        self, recording: Recording, speed: float | None, wait: bool, say: Callable[[str], None]
    ) -> None:
        """Play once, at `speed` times real time or, with None, as fast as the client reads."""
        blocks = WireBlocks(recording)
        with zmq.Context() as context, OscSender(self._tracker or OscSettings(kind="osc")) as osc:
            context.linger = 2000
            data, self._heartbeat = context.socket(zmq.XPUB), context.socket(zmq.REP)
            with data, self._heartbeat:
                data.setsockopt(zmq.XPUB_NODROP, speed is None)
                self._bind(data, self._address)
                self._bind(self._heartbeat, heartbeat_address(self._address))
                if wait:
                    say(f"Waiting for a client on {self._address}")
                    while not data.poll(50):
                        self._answer_heartbeats()
                say(f"Playing {recording.path} on {self._address}")
                self._play(recording, blocks, speed, data, osc)

    def _play(
        self,
        recording: Recording,
        blocks: WireBlocks,
        speed: float | None,
        data: zmq.Socket,
        osc: OscSender,
    ) -> None:
        origin, began = blocks.first / blocks.rate, time.perf_counter()

        def sleep_until(stream_time: float) -> None:
            if speed is not None:
                time.sleep(max(began + (stream_time - origin) / speed - time.perf_counter(), 0))

        times = recording.position_times if self._tracker else np.zeros(0)
        sent = int(times.searchsorted(origin))
        for end, messages in blocks:
            while sent < len(times) and times[sent] < end:
                sleep_until(times[sent])
                osc.send(recording.position[sent].tolist())
                sent += 1
            sleep_until(end)
            self.send_block(data, end, messages)
            self._answer_heartbeats()

    def send_block(self, data: zmq.Socket, end: float, messages: list[list[bytes]]) -> None:
        send, more = data.send, int(zmq.SNDMORE)  # send_multipart takes three times as long
        for envelope, header, payload in messages:
            send(envelope, more)
            send(header, more)
            send(payload)

    def _answer_heartbeats(self) -> None:
        while self._heartbeat.poll(0):
            try:
                self._heartbeat.recv_json()
                self._heartbeat.send(b"heartbeat received")
            except ValueError:
                self._heartbeat.send(b"JSON message could not be read")

    @staticmethod
    def _bind(socket: zmq.Socket, address: str) -> None:
        try:
            socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot serve on {address} ({error.strerror}). Close Open Ephys, or choose "
                "another --address; the port after it is used too."
            ) from error
