"""Playing a recording once, as a plugin of Open Ephys and the tracker would send it."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import zmq

from placeloop.extend import InputError, Recording, SourceSettings, TrackerSettings
from placeloop_plugins.osc import OscSender, OscSettings

BLOCK_S = 0.0232  # the GUI's default
Messages = list[list[Any]]  # each a list of frames
_MORE = int(zmq.SNDMORE)


class Server:
    """Sends to where a run with these tables listens. A subclass supplies the messages."""

    block_s = BLOCK_S

    def __init__(self, source: SourceSettings, position: TrackerSettings) -> None:
        self.address: str = source.model_dump()["address"]
        self._tracker = position if isinstance(position, OscSettings) else None

    def blocks(self, recording: Recording) -> tuple[float, Iterator[tuple[float, Messages]]]:
        """The start in seconds, and then each block's end with its messages."""
        raise NotImplementedError

    def open_others(self, context: zmq.Context) -> None:
        """Bind any other socket that the plugin has."""

    def answer(self) -> None:
        """Serve those sockets, without waiting."""

    def serve(
        self, recording: Recording, speed: float | None, wait: bool, say: Callable[[str], None]
    ) -> None:
        """Play at `speed` times real time or, with None, as fast as the client reads."""
        origin, blocks = self.blocks(recording)
        context = zmq.Context()
        try:
            data = context.socket(zmq.XPUB)
            data.setsockopt(zmq.XPUB_NODROP, speed is None)
            bind(data, self.address)
            self.open_others(context)
            if wait:
                say(f"Waiting for a client on {self.address}")
                while not data.poll(50):
                    self.answer()
            say(f"Playing {recording.path} on {self.address}")
            with OscSender(self._tracker or OscSettings(kind="osc")) as osc:
                self._play(recording, origin, blocks, speed, data, osc)
        finally:
            context.destroy(2000)

    def send_block(self, data: zmq.Socket, end: float, messages: Messages) -> None:
        send = data.send  # send_multipart takes three times as long
        for *frames, last in messages:
            for frame in frames:
                send(frame, _MORE)
            send(last)

    def _play(
        self,
        recording: Recording,
        origin: float,
        blocks: Iterator[tuple[float, Messages]],
        speed: float | None,
        data: zmq.Socket,
        osc: OscSender,
    ) -> None:
        began = time.perf_counter()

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
            self.answer()


def bind(socket: zmq.Socket, address: str) -> None:
    try:
        socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        raise InputError(
            f"cannot serve on {address} ({error.strerror}). Close Open Ephys, or choose another "
            "--address."
        ) from error


def electrode_name(recording: Recording, group: int) -> str:
    return recording.electrodes.get(group) or f"Tetrode {group + 1}"
