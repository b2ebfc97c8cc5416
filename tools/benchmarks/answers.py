"""From a block's last message to the estimate, and to an output's socket."""

import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from placeloop.engine.config import load_config
from placeloop.simulator.simulation import simulate
from placeloop.storage.run import Run
from tools.benchmarks.common import print_table
from tools.benchmarks.live_loop import TETRODES, TRIGGER, measure
from tools.benchmarks.rig import TimingRig, start_run, write_config

SECONDS = 30


def spread(values: Any) -> list[float]:
    return np.percentile(values, [50, 99, 100]).tolist()


def confirm(plugin: Any, pulses: list[float]) -> None:
    """Answer as Network Events does, and note when each pulse arrives."""
    while True:
        request, now = plugin.recv_string(), time.perf_counter()
        if request.endswith("State=1"):
            pulses.append(now)
        plugin.send_string(request.replace("TTL", "TTLHandled:"))


def with_output_ms() -> tuple[list[float], Any]:
    """In one run, from a block's last message to the estimates and to the output's socket."""
    plugin: Any = zmq.Context.instance().socket(zmq.REP)
    port, pulses = plugin.bind_to_random_port("tcp://127.0.0.1"), list[float]()
    threading.Thread(target=confirm, args=[plugin, pulses], daemon=True).start()
    output = f"[outputs.laser]\nkind = 'network-events'\naddress = 'tcp://127.0.0.1:{port}'"
    recording = simulate("w-track", TETRODES, 3 * SECONDS, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        rest = f"{TRIGGER}outputs = ['laser']\n{output}"
        path = write_config(Path(folder), recording, "open-ephys", "stream", rest)
        timings = TimingRig(load_config(path), start_run(path)).play(recording)
        deliveries = Run(path.parent / "run").deliveries()
    due = [each.time for each in deliveries if each.outcome in ("delivered", "unconfirmed")]
    complete_to, sent = np.transpose(timings.blocks)
    return timings.after_last_ms, (
        pulses - sent[complete_to.searchsorted(np.subtract(due, 1e-9))]
    ) * 1000


def rows() -> Iterator[list[Any]]:
    for mode in ("floor", "stream", "detect"):
        yield [
            f"{mode}: last message to estimate",
            *spread(measure("open-ephys", mode, SECONDS)[0].after_last_ms),
        ]
    estimates, pulses = with_output_ms()
    yield ["stream with an output: to estimate", *spread(estimates)]
    yield [f"the same run: to Network Events ({len(pulses)} pulses)", *spread(pulses)]
    yield ["output ÷ estimate", *np.divide(spread(pulses), spread(estimates)).tolist()]


if __name__ == "__main__":
    print_table(["Case", "Median (ms)", "p99 (ms)", "Max (ms)"], rows())
