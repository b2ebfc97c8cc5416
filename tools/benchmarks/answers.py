"""From a block's last message to the estimate, and from a stimulus being due to its output."""

import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from placeloop.config.loading import load_config
from placeloop.simulator.simulation import simulate
from placeloop.storage.run import Run
from tools.benchmarks.common import print_table
from tools.benchmarks.live_loop import TETRODES, TRIGGER, measure
from tools.benchmarks.rig import TimingRig, start_run, write_config

SECONDS = 30


def spread(values: Any) -> list[float]:
    return np.percentile(values, [50, 99, 100]).tolist()


def confirm(plugin: Any) -> None:
    while True:
        plugin.send_string(plugin.recv_string().replace("TTL", "TTLHandled:"))


def output_delays_ms() -> list[float]:
    plugin: Any = zmq.Context.instance().socket(zmq.REP)
    port = plugin.bind_to_random_port("tcp://127.0.0.1")
    threading.Thread(target=confirm, args=[plugin], daemon=True).start()
    output = f"[outputs.laser]\nkind = 'network-events'\naddress = 'tcp://127.0.0.1:{port}'"
    recording = simulate("w-track", TETRODES, SECONDS, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        rest = f"{TRIGGER}outputs = ['laser']\n{output}"
        path = write_config(Path(folder), recording, "open-ephys", "stream", rest)
        TimingRig(load_config(path), start_run(path)).play(recording)
        deliveries = Run(path.parent / "run").deliveries()
    return [each["delay_ms"] for each in deliveries if each["outcome"] == "delivered"]


def rows() -> Iterator[list[Any]]:
    for mode in ("floor", "stream", "detect"):
        yield [
            f"{mode}: last message to estimate",
            *spread(measure("open-ephys", mode, SECONDS)[0].after_last_ms),
        ]
    delays = output_delays_ms()
    yield [f"stream: due to sent to Network Events ({len(delays)} pulses)", *spread(delays)]


if __name__ == "__main__":
    print_table(["Case", "Median (ms)", "p99 (ms)", "Max (ms)"], rows())
