"""Each output, through its worker, against a stand-in on loopback or a pseudo-terminal."""

import contextlib
import json
import os
import select
import shutil
import socket
import struct
import subprocess
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from pythonosc.osc_message import OscMessage

import placeloop_plugins
from placeloop.core.plugins import plugin_settings
from placeloop.engine.rig.output import Stimulus
from placeloop.live.gate import Order
from placeloop.live.output_worker import OutputWorker
from tests.helpers import Background, NetworkEvents, Subscriber, eventually, tcp

posix = pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")


@contextlib.contextmanager
def output(**table):
    if table["kind"] in ("network-events", "acquisition-board"):
        table["timeout_ms"] = 1500  # the stand-in shares this process, and may pause with it
    reports = []
    worker = OutputWorker("out", plugin_settings("outputs", table), reports.append)

    def order(after_s=0.0):
        due = time.perf_counter() + after_s
        worker.submit(Order(Stimulus(1, "zone", 2.5), due, due + 1))

    def fire(after_s=0.0):
        count = len(reports)
        order(after_s)
        return eventually(lambda: reports[count:])[0].outcome

    worker.order, worker.fire, worker.reports = order, fire, reports
    worker.tried.wait(10)
    try:
        yield worker
    finally:
        worker.begin_closing()
        worker.join(10)


def test_the_stand_in_answers_as_the_real_plugin_did(data):
    exchanges = json.loads((data / "open-ephys/gui-1.0.1/zmq-1.0/network-events.json").read_text())
    handled = [
        each
        for each in exchanges
        if each["reply"].startswith("TTLHandled") and each["request"].startswith("TTL")
    ]
    with NetworkEvents() as gui:
        assert len(handled) > 8
        assert [gui.answer(each["request"]) for each in handled] == [
            each["reply"] for each in handled
        ]


@pytest.mark.parametrize("keys", [("Line", "State"), ("Channel", "on")])
def test_network_events_in_both_dialects(keys):
    with (
        NetworkEvents(keys) as gui,
        output(kind="network-events", address=gui.address, line=3) as worker,
    ):
        assert worker.fire() == "delivered"
        eventually(lambda: gui.states[-2:] == [1, 0])
        (line, _, on), (_, _, off) = gui.edges[-2:]
        assert line == 3 and off - on > 0.02


def test_a_misread_request_is_a_fault_and_no_stimulus():
    with (
        NetworkEvents() as gui,
        output(kind="network-events", address=gui.address, dialect="channel") as worker,
    ):
        assert "answered" in worker.fault
        assert worker.fire() == "failed" and not any(gui.states)


def test_a_lost_reply_is_followed_by_off_and_never_by_a_second_on():
    with NetworkEvents() as gui, output(kind="network-events", address=gui.address) as worker:
        gui.swallow = 1
        assert worker.fire() == "unconfirmed"
        eventually(lambda: gui.states == [0, 1, 0] and not worker.fault)
        assert worker.fire() == "delivered"


def test_a_stimulus_never_waits_for_a_device_to_return():
    address = tcp()
    with output(kind="network-events", address=address) as worker:
        assert worker.fire() == "failed"
        with NetworkEvents(address=address) as gui:
            eventually(lambda: not worker.fault)
            assert not any(gui.states)
        eventually(lambda: worker.fault)


def test_late_stimuli_are_dropped_and_waiting_ones_can_be_cancelled():
    with NetworkEvents() as gui, output(kind="network-events", address=gui.address) as worker:
        assert worker.fire(after_s=-1.1) == "late"
        worker.order(after_s=0.3)
        worker.cancel("disarmed")
        time.sleep(0.4)
        assert worker.reports[-1].outcome == "cancelled" and not any(gui.states)
        asked = time.perf_counter()
        assert worker.fire(after_s=0.2) == "delivered" and gui.edges[1][2] >= asked + 0.2


class Gui(Background):
    def __init__(self):
        self.mode, self.texts, gui = "ACQUIRE", [], self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.send_response(200 if self.path in ("/api/status", "/api/message") else 404)
                self.end_headers()
                self.wfile.write(json.dumps({"mode": gui.mode}).encode())

            def do_PUT(self):
                gui.texts.append(
                    json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"]
                )
                self.do_GET()

        self.server = HTTPServer(("127.0.0.1", 0), Handler)
        self.server.timeout = 0.02
        self.step, self.close = self.server.handle_request, self.server.server_close


def test_the_acquisition_board():
    with Gui() as gui:
        address = f"http://127.0.0.1:{gui.server.server_port}"
        with output(kind="acquisition-board", address=address, line=2, pulse_ms=40) as worker:
            assert worker.fire() == "delivered"
            gui.mode = "IDLE"
            eventually(lambda: "not acquiring" in (worker.fault or ""))
        assert gui.texts == ["ACQBOARD TRIGGER 2 40"]


@pytest.mark.parametrize(
    ("send_off", "expected"), [(False, [[2, 1]]), (True, [[2, 0], [2, 1], [2, 0]])]
)
def test_osc(send_off, expected):
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(5)
        address = f"udp://127.0.0.1:{receiver.getsockname()[1]}"
        with output(kind="osc", address=address, line=3, send_off=send_off) as worker:
            assert worker.fire() == "delivered"
            assert [OscMessage(receiver.recv(99)).params for _ in expected] == expected


def test_zmq():
    address = tcp()
    with output(kind="zmq", address=address) as worker:
        assert "nothing subscribes" in worker.fault
        with Subscriber(address) as client:
            eventually(lambda: not worker.fault)
            assert worker.fire() == "delivered"
            eventually(lambda: [each[0] for each in client.messages[-2:]] == ["pulse", "low"])
            assert client.records("pulse") == [
                {"number": 1, "trigger": "zone", "time": 2.5, "pulse_ms": 10}
            ]


class PulsePal(Background):
    """Firmware 21 on a pseudo-terminal."""

    def __init__(self):
        self.master, self.slave = os.openpty()
        self.port, self.commands, self.parameters, self.hung = os.ttyname(self.slave), [], {}, False

    def read(self, count):
        return b"".join(os.read(self.master, 1) for _ in range(count))

    def step(self):
        if self.hung or not select.select([self.master], [], [], 0.01)[0]:
            return time.sleep(0.001)
        menu, command = self.read(2)
        assert menu == 213
        if command == 72:
            os.write(self.master, struct.pack("<BI", 75, 21))
        elif command == 74:
            code, channel = self.read(2)
            size = 4 if 4 <= code <= 11 else 2 if code in (2, 3, 17) else 1
            self.parameters[channel, code] = int.from_bytes(self.read(size), "little")
            os.write(self.master, b"\1")
        else:
            self.commands.append((command, *self.read({89: 6, 78: 34, 77: 1}.get(command, 0))))

    def close(self):
        os.close(self.master)
        os.close(self.slave)


@posix
def test_pulse_pal_gets_one_pulse_and_not_its_default_train():
    with PulsePal() as device:
        with output(kind="pulse-pal", port=device.port, channels=[1, 3], pulse_ms=2.9) as worker:
            assert worker.fire() == "delivered"
        eventually(lambda: (81,) in device.commands)
        assert device.commands[-3:] == [(77, 0b101), (80,), (81,)]
        assert device.parameters[3, 4] == device.parameters[3, 10] == 58  # cycles of 50 µs
        assert {channel for channel, _ in device.parameters} == {1, 3}


@posix
def test_closing_during_a_pulse_stops_it_once():
    with PulsePal() as device:
        with output(kind="pulse-pal", port=device.port, pulse_ms=900) as worker:
            assert worker.fire() == "delivered"
        eventually(lambda: (81,) in device.commands)
        assert device.commands[-3:] == [(77, 1), (80,), (81,)] and not worker.may_be_high


@posix
def test_a_hung_pulse_pal_is_noticed():
    with PulsePal() as device, output(kind="pulse-pal", port=device.port) as worker:
        device.hung = True
        eventually(lambda: worker.fault)
        assert worker.fire() == "failed"


@posix
@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++ to build the sketch")
def test_the_shipped_sketch_times_its_own_pulse(tmp_path):
    sketch = Path(placeloop_plugins.__file__).parent / "outputs" / "placeloop_pulse.ino"
    board = Path(__file__).with_name("board.h")
    subprocess.run(
        [
            "g++",
            "-Wall",
            "-Werror",
            "-include",
            board,
            "-x",
            "c++",
            sketch,
            "-o",
            tmp_path / "board",
        ],
        check=True,
    )
    master, slave = os.openpty()
    with subprocess.Popen(
        [tmp_path / "board"], stdin=master, stdout=master, stderr=subprocess.PIPE
    ) as running:
        os.close(master)
        try:
            with output(kind="serial", port=os.ttyname(slave), pin=7, pulse_ms=30) as worker:
                assert worker.fire() == "delivered"
                on, off = (
                    [int(word) for word in running.stderr.readline().split()] for _ in range(2)
                )
                assert (on[:2], off[:2]) == ([7, 1], [7, 0]) and 30_000 <= off[2] - on[2] < 31_000
                running.kill()  # unplugged
                eventually(lambda: worker.fault)
        finally:
            running.kill()
            os.close(slave)
