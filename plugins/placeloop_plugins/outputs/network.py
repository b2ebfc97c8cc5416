"""Outputs for other programs: OSC over UDP, and ZMQ."""

import json
import socket
from dataclasses import asdict
from typing import Annotated

import zmq
from pydantic import Field
from pythonosc.osc_message_builder import build_msg

from placeloop.extend import Line, OutputSettings, Stimulus, TcpAddress, UdpAddress, split_address

_SUBSCRIBE_MS = 1000


class OscOutputSettings(OutputSettings):
    address: UdpAddress
    osc_path: Annotated[str, Field(pattern=r"^/[!-~]*$")] = "/ttl"
    line: Line = 1
    # Off by default: with a duration set, Open Ephys' OSC Events makes a pulse of any message.
    send_off: bool = False


class OscOutput:
    """Sends the line, counted from 0 as OSC Events reads it, and the state."""

    Settings = OscOutputSettings

    def __init__(self, settings: OscOutputSettings) -> None:
        self._settings = settings
        self.self_timed = not settings.send_off
        self._off, self._on = (
            build_msg(settings.osc_path, [settings.line - 1, state]).dgram for state in (0, 1)
        )

    def open(self) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.connect(split_address(self._settings.address))

    def pulse(self, stimulus: Stimulus) -> None:
        self._socket.send(self._on)

    def low(self) -> None:
        if self._settings.send_off:
            self._socket.send(self._off)

    def probe(self) -> None:
        """UDP has no acknowledgement, but the system notes when the last packet was refused."""
        if self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise ConnectionError(f"nothing listens on {self._settings.address}")

    def close(self) -> None:
        self._socket.close()


class ZmqOutputSettings(OutputSettings):
    address: TcpAddress = "tcp://127.0.0.1:5580"


class ZmqOutput:
    """Publishes "pulse" with its length, and "low". Having no subscriber is a fault."""

    Settings = ZmqOutputSettings
    self_timed = False

    def __init__(self, settings: ZmqOutputSettings) -> None:
        self._settings = settings

    def open(self) -> None:
        self._topics: set[bytes] = set()
        self._socket: zmq.Socket = zmq.Context.instance().socket(zmq.XPUB)
        self._socket.setsockopt(zmq.LINGER, 200)
        self._socket.bind(self._settings.address)
        self._socket.poll(_SUBSCRIBE_MS)
        self.probe()

    def pulse(self, stimulus: Stimulus) -> None:
        record = {**asdict(stimulus), "pulse_ms": self._settings.pulse_ms}
        self._socket.send_multipart([b"pulse", json.dumps(record).encode()])
        self.probe()

    def low(self) -> None:
        self._socket.send_multipart([b"low", b"{}"])

    def probe(self) -> None:
        while self._socket.poll(0):
            change = self._socket.recv()
            (self._topics.add if change[:1] == b"\1" else self._topics.discard)(change[1:])
        if not any(b"pulse".startswith(topic) for topic in self._topics):
            raise ConnectionError(f"nothing subscribes to {self._settings.address}")

    def close(self) -> None:
        self._socket.close()
