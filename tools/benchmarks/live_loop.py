"""Latency, CPU and memory of `placeloop run` on 32 simulated tetrodes over real ZMQ.

This process is the rig. Latency runs from the sending of a block's last message to the receipt
of the answer, on one clock. The floor is a client that only receives the block and answers.
"""

import argparse
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import zmq

from placeloop.cli.demo import free_port
from placeloop.config.config import Config
from placeloop.config.loading import load_config
from placeloop.simulator.simulation import simulate
from placeloop.storage.run import Run
from placeloop_plugins.open_ephys.server import OpenEphysServer
from tools.benchmarks.common import print_table

TETRODES = 32
STEP_S, SPIKE_LAG_S = 0.02, 100 / 30_000
FLOOR = """
import sys, zmq
context = zmq.Context()
data, out = context.socket(zmq.SUB), context.socket(zmq.PUB)
data.rcvhwm = 50000
out.bind(sys.argv[2]); data.subscribe(b""); data.connect(sys.argv[1])
last, receive = b'"channel_num": %d,' % (int(sys.argv[3]) - 1), data.recv
while True:
    receive(); header = receive(); receive()
    if last in header:
        out.send_multipart([b"estimate", b'{"time": 1e9}'])
"""
TRIGGER = """
[[triggers]]
kind = "zone"
center_cm = [100, 70]
radius_cm = 500
lockout_s = 0.55
outputs = ["laser"]
[outputs.laser]
kind = "network-events"
address = "tcp://127.0.0.1:{port}"
"""


class TimingRig(OpenEphysServer):
    """Does nothing else while it waits for an answer, so that it takes no core from the client."""

    def __init__(
        self, config: Config, client: psutil.Process, laser_port: int, lag_s: float
    ) -> None:
        super().__init__(config)
        self.estimates_ms: list[float] = []
        self.pulses_ms: list[tuple[float, float]] = []  # with the same block's estimate
        self.peak_mb = 0.0
        self.usage: list[tuple[float, float]] = []
        self._client, self._lag_s, self._steps = client, lag_s, 0
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        self._answers, self._laser = context.socket(zmq.SUB), context.socket(zmq.REP)
        self._answers.subscribe(b"estimate")
        self._answers.connect(config.publish.address)
        self._laser.bind(f"tcp://127.0.0.1:{laser_port}")
        self._poller = zmq.Poller()
        for each in (self._answers, self._laser):
            self._poller.register(each, zmq.POLLIN)

    def send_block(self, data: zmq.Socket, end: float, messages: list[list[bytes]]) -> None:
        super().send_block(data, end, messages)
        sent = time.perf_counter()
        steps = int((end - self._lag_s) / STEP_S + 1e-9)
        awaited, self._steps = steps > self._steps and end > 1, steps
        estimate_ms = pulse_ms = None
        # A late answer is waited for, however long, and then counted.
        while (awaited and estimate_ms is None) or time.perf_counter() < sent + 0.005:
            ready = dict(self._poller.poll(1))
            elapsed_ms = (time.perf_counter() - sent) * 1000
            if self._laser in ready:
                request = self._laser.recv_string()
                self._laser.send_string(request.replace("TTL", "TTLHandled:"))
                pulse_ms = elapsed_ms if request.endswith("State=1") else pulse_ms
            if self._answers in ready:
                record = json.loads(self._answers.recv_multipart()[1])
                if awaited and record["time"] > (steps - 0.5) * STEP_S:
                    estimate_ms = elapsed_ms
            if elapsed_ms > 5000:
                raise TimeoutError("the client stopped answering")
        if estimate_ms is not None:
            self.estimates_ms.append(estimate_ms)
            if pulse_ms is not None:
                self.pulses_ms.append((pulse_ms, estimate_ms))
        if len(self.estimates_ms) % 40 == 1:
            self.peak_mb = max(self.peak_mb, self._client.memory_info().rss / 1e6)
            self.usage.append((time.perf_counter(), sum(self._client.cpu_times()[:2])))


def write_config(folder: Path, mode: str, space: dict[str, Any], laser_port: int) -> Path:
    text = f"""
[source]
address = "tcp://127.0.0.1:{free_port()}"
spikes = "{"stream" if mode == "spikes" else "detect"}"
[position]
address = "udp://127.0.0.1:{free_port(socket.SOCK_DGRAM)}"
[publish]
address = "tcp://127.0.0.1:{free_port()}"
[space]
""" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in space.items())
    path = folder / "config.toml"
    path.write_text(text + (TRIGGER.format(port=laser_port) if mode == "triggers" else ""))
    return path


def measure(mode: str, maze: str, seconds: float, folder: Path) -> Iterator[list[Any]]:
    recording = simulate(maze, TETRODES, seconds, seed=0)
    assert recording.signal and recording.space
    recording.signal.block(0, 1)
    space = recording.space.model_dump(exclude_none=True)
    if mode in ("wide-band", "triggers", "floor"):
        recording = replace(recording, spikes=recording.spikes[:0])
    laser_port = free_port()
    path = write_config(folder, mode, space, laser_port)
    config = load_config(path)
    command = [
        "-m",
        "placeloop",
        "run",
        str(path),
        "--headless",
        "--arm",
        "--out",
        str(folder / "run"),
    ]
    command += ["--duration", str(seconds + 1)]
    if mode == "floor":
        command = [
            "-c",
            FLOOR,
            config.source.model_dump()["address"],
            config.publish.address,
            str(4 * TETRODES),
        ]
    client = psutil.Popen(
        [sys.executable, *command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        rig = TimingRig(config, client, laser_port, SPIKE_LAG_S if mode == "spikes" else 0)
        rig.serve(recording, speed=1.0, wait=True, say=lambda _: None)
        if mode != "floor":
            client.wait(60)
    finally:
        if client.poll() is None:
            client.terminate()
    lost = "" if mode == "floor" else Run(folder / "run").counts()["messages_lost"]
    wall, cpu = np.subtract(rig.usage[-1], rig.usage[0])
    label = f"{mode}, {maze}, {seconds:g} s"
    yield [label, *spread(rig.estimates_ms), f"{cpu / wall:.1%}", rig.peak_mb, lost]
    if rig.pulses_ms:
        pulses, estimates = zip(*rig.pulses_ms, strict=True)
        yield [f"… to the output's socket ({len(pulses)} pulses)", *spread(pulses), "", "", ""]
        yield ["… to the estimates of the same blocks", *spread(estimates), "", "", ""]


def spread(values: Any) -> list[float]:
    return np.percentile(values, [50, 99, 100]).tolist()


def rows(cases: list[str]) -> Iterator[list[Any]]:
    for case in cases:
        mode, maze, seconds = case.split(":")
        with tempfile.TemporaryDirectory() as folder:
            yield from measure(mode, maze, float(seconds), Path(folder))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    everything = ["floor:w-track:40", "wide-band:w-track:600", "spikes:w-track:60"]
    everything += ["wide-band:open-field:60", "triggers:w-track:90"]
    parser.add_argument("cases", nargs="*", default=everything, help="MODE:MAZE:SECONDS")
    header = ["Case", "Median (ms)", "p99 (ms)", "Max (ms)", "Of one core", "Memory (MB)", "Lost"]
    print_table(header, rows(parser.parse_args().cases))
