"""The subscriber to a ZMQ Interface."""

import contextlib
import json
import math
import time
import uuid

import numpy as np
import zmq

from placeloop.config.rig import SourceSettings
from placeloop.config.section import TcpAddress, split_address
from placeloop.electrodes import measure_waveform
from placeloop.live.plugin_types import SourceCounts
from placeloop.messages import Clock, Message
from placeloop_plugins.open_ephys.assembler import Assembler

_HEARTBEAT_S = 2.0
_MAX_MESSAGE_BYTES = 4_000_000
_MAX_QUEUED = 50_000  # about nine seconds of 128 channels
_MAX_AT_ONCE = 2_000
# Plain ints, because pyzmq's enums cost as much as receiving a frame.
_NOBLOCK, _RCVMORE = int(zmq.NOBLOCK), int(zmq.RCVMORE)


class OpenEphysSettings(SourceSettings):
    address: TcpAddress = "tcp://127.0.0.1:5556"
    heartbeat: bool = True


def heartbeat_address(address: str) -> str:
    host, port = split_address(address)
    return f"tcp://{host}:{port + 1}"


class OpenEphysSource:
    Settings = OpenEphysSettings

    def __init__(self, settings: OpenEphysSettings) -> None:
        self._settings = settings
        self.counts = SourceCounts()

    def open(self, with_signal: bool) -> None:
        settings = self._settings
        # Compile now, for read-only payloads as they come off the wire.
        measure_waveform(np.ndarray((1, 1), "<f4", bytes(4)), np.zeros(1, np.float32))
        self._assembler = Assembler(with_signal, settings.spikes == "stream")
        self.counts = self._assembler.counts
        self._context = zmq.Context()
        self._data = self._context.socket(zmq.SUB)
        self._data.rcvhwm, self._data.maxmsgsize = _MAX_QUEUED, _MAX_MESSAGE_BYTES
        self._data.subscribe(b"")
        self._data.connect(settings.address)
        self._poller = zmq.Poller()
        self._poller.register(self._data, zmq.POLLIN)

        self._heartbeat = self._context.socket(zmq.DEALER)
        self._heartbeat.immediate = True
        self._next_heartbeat = math.inf
        if settings.heartbeat:
            self._heartbeat.connect(heartbeat_address(settings.address))
            self._next_heartbeat = 0.0
        greeting = {"application": "placeloop", "uuid": str(uuid.uuid4()), "type": "heartbeat"}
        self._greeting = [b"", json.dumps(greeting).encode()]

    def wait(self, timeout_s: float) -> None:
        if time.monotonic() >= self._next_heartbeat:
            self._send_heartbeat()
        self._poller.poll(math.ceil(timeout_s * 1000))

    def read(self) -> list[Message]:
        assembler, receive, option = self._assembler, self._data.recv, self._data.get
        for _ in range(_MAX_AT_ONCE):
            try:
                frames = [receive(_NOBLOCK)]
            except zmq.Again:
                break
            while option(_RCVMORE):
                frames.append(receive())
            assembler.feed(frames)
            if assembler.ready and isinstance(assembler.ready[-1], Clock):
                break
        if not assembler.ready or not isinstance(assembler.ready[-1], Clock):
            return []
        messages, assembler.ready = assembler.ready, []
        return messages

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _send_heartbeat(self) -> None:
        """It only colours the client in the GUI, so no reply is waited for."""
        while self._heartbeat.poll(0):
            self._heartbeat.recv_multipart()
        self._next_heartbeat = time.monotonic() + 0.1
        with contextlib.suppress(zmq.Again):
            self._heartbeat.send_multipart(self._greeting, zmq.NOBLOCK)
            self._next_heartbeat = time.monotonic() + _HEARTBEAT_S
