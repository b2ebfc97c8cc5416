"""A rig that times its client's answers, on one clock."""

import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import zmq

from placeloop.cli.demo import free_port
from placeloop.core.plugins import load_plugin
from placeloop.engine.config import Config
from placeloop.recordings.recording import Recording
from placeloop_plugins.serving import Messages

STEP_S = 0.02
SPIKE_LAG_S = 100 / 30_000


@dataclass
class Timings:
    """Milliseconds from the sending of a block's first message; and the client's use of things."""

    estimates_ms: list[float] = field(default_factory=list)
    triggers_ms: list[float] = field(default_factory=list)
    after_last_ms: list[float] = field(default_factory=list)  # estimates, from the last message
    blocks: list[tuple[float, float]] = field(default_factory=list)  # complete to; sent at
    memory_mb: list[float] = field(default_factory=list)
    usage: list[tuple[float, float]] = field(default_factory=list)

    @property
    def core_share(self) -> float:
        wall, cpu = np.subtract(self.usage[-1], self.usage[0])
        return float(cpu / wall)


def write_config(
    folder: Path, recording: Recording, kind: str, spikes: str, rest: str = ""
) -> Path:
    assert recording.space is not None
    geometry = {} if recording.geometry is None else {"positions_um": recording.geometry.tolist()}
    tables: dict[str, Any] = {
        "source": {"kind": kind, "address": f"tcp://127.0.0.1:{free_port()}", "spikes": spikes},
        "position": {"address": f"udp://127.0.0.1:{free_port(socket.SOCK_DGRAM)}"},
        "publish": {"address": f"tcp://127.0.0.1:{free_port()}"},
        "space": recording.space.model_dump(exclude_none=True),
        "detection": geometry,
    }
    lines = [
        line
        for name, table in tables.items()
        for line in (f"[{name}]", *(f"{key} = {json.dumps(each)}" for key, each in table.items()))
    ]
    (folder / "config.toml").write_text("\n".join([*lines, rest]))
    return folder / "config.toml"


def start(*arguments: object, **options: Any) -> Any:
    command = [sys.executable, *map(str, arguments)]
    return psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)


def start_run(config: Path, **options: Any) -> Any:
    return start(
        "-m",
        "placeloop",
        "run",
        config,
        "--headless",
        "--arm",
        "--out",
        config.parent / "run",
        **options,
    )


class TimingRig:
    """Does nothing else while it waits for an answer, so that it takes no core from the client."""

    def __init__(self, config: Config, client: Any) -> None:
        self.timings = Timings()
        self._client, self._steps = client, 0
        self._lag_s = SPIKE_LAG_S if config.source.spikes == "stream" else 0
        self.server = load_plugin("servers", config.source.kind)(config.source, config.position)
        self._send, self.server.send_block = self.server.send_block, self._send_and_time
        self._answers: Any = zmq.Context.instance().socket(zmq.SUB)
        for topic in (b"estimate", b"trigger"):
            self._answers.subscribe(topic)
        self._answers.connect(config.publish.address)

    def play(self, recording: Recording, speed: float | None = 1.0) -> Timings:
        assert recording.signal is not None
        recording.signal.block(0, 1)  # compile before the clock starts
        try:
            self.server.serve(recording, speed, True, lambda _: None)
        finally:
            self._client.terminate()
            self._client.wait(120)
            self._answers.close(0)
        return self.timings

    def _send_and_time(self, data: zmq.Socket, end: float, messages: Messages) -> None:
        began, timings = time.perf_counter(), self.timings
        self._send(data, end, messages)
        sent = time.perf_counter()
        timings.blocks.append((end - self._lag_s, sent))
        steps = int((end - self._lag_s) / STEP_S + 1e-9)
        awaited, self._steps = steps > self._steps and end > 1, steps
        for topic, record in self._answered(awaited, steps):
            elapsed_ms = (time.perf_counter() - began) * 1000
            if topic == b"trigger":
                timings.triggers_ms.append(elapsed_ms)
            elif awaited and record["time"] > (steps - 0.5) * STEP_S:
                timings.estimates_ms.append(elapsed_ms)
                timings.after_last_ms.append(elapsed_ms - (sent - began) * 1000)
        if len(timings.blocks) % 40 == 1:
            timings.memory_mb.append(self._client.memory_info().rss / 1e6)
            timings.usage.append((time.perf_counter(), sum(self._client.cpu_times()[:2])))

    def _answered(self, awaited: bool, steps: int) -> Iterator[tuple[bytes, Any]]:
        """A late estimate is waited for, however long, and then counted."""
        while self._answers.poll(5000 if awaited else 3):
            topic, body = self._answers.recv_multipart()
            yield topic, (record := json.loads(body))
            awaited &= not (topic == b"estimate" and record["time"] > (steps - 0.5) * STEP_S)
        if awaited:
            raise TimeoutError("the client stopped answering")
