"""Latency, CPU and memory of `placeloop run` on simulated wide-band over real ZMQ.

This process is the rig. Latency runs from the sending of a block's first message to the receipt
of the answer. The floor is a client that only receives the block and answers.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.engine.config import load_config
from placeloop.simulator.simulation import simulate
from placeloop.storage.run import Run
from tools.benchmarks.common import print_table
from tools.benchmarks.rig import TimingRig, Timings, start, start_run, write_config

TETRODES = 32
FLOOR = """
import sys, zmq
context = zmq.Context()
data, out = context.socket(zmq.SUB), context.socket(zmq.PUB)
data.rcvhwm = 50000
out.bind(sys.argv[2]); data.subscribe(b""); data.connect(sys.argv[1])
last, receive = b'"channel_num": 127,', data.recv
while True:
    if sys.argv[3] == "falcon":
        receive(copy=False)
    elif last not in (receive(), receive(), receive())[1]:
        continue
    out.send_multipart([b"estimate", b'{"time": 1e9}'])
"""
TRIGGER = """
[interlock]
max_per_minute = 1000
blank_after_ms = 0

[[triggers]]
kind = "zone"
center_cm = [100, 70]
radius_cm = 500
lockout_s = 0.25
"""
EVERYTHING = "[ripples]\nchannels = [0, 4, 8, 12]\n[bursts]\n[theta]\n"
CASES = [
    *("open-ephys:floor:25", "open-ephys:stream:50", "open-ephys:detect:600", "open-ephys:all:50"),
    *("falcon:floor:25", "falcon:detect:50", "falcon:probe:600"),
]


def measure(kind: str, mode: str, seconds: float) -> tuple[Timings, Any]:
    """The timings, and the messages lost."""
    recording = simulate("w-track", TETRODES, seconds, seed=0, probe=mode == "probe")
    if mode != "stream":
        recording = replace(recording, spikes=recording.spikes[:0])
    with tempfile.TemporaryDirectory() as folder:
        spikes, rest = (
            "stream" if mode == "stream" else "detect",
            TRIGGER + EVERYTHING * (mode == "all"),
        )
        config = load_config(path := write_config(Path(folder), recording, kind, spikes, rest))
        addresses = config.source.model_dump()["address"], config.publish.address
        client = start("-c", FLOOR, *addresses, kind) if mode == "floor" else start_run(path)
        timings = TimingRig(config, client).play(recording)
        return timings, "" if mode == "floor" else Run(path.parent / "run").counts()[
            "messages_lost"
        ]


def rows(cases: list[str]) -> Iterator[list[Any]]:
    floors = {}
    for case in cases:
        kind, mode, seconds = case.split(":")
        timings, lost = measure(kind, mode, float(seconds))
        estimates = np.percentile(timings.estimates_ms, [50, 99])
        triggers = np.percentile(timings.triggers_ms or timings.estimates_ms, [50, 99])
        if mode == "floor":
            floors[kind] = estimates
        ratios: Any = triggers / floors[kind] if kind in floors and mode != "probe" else []
        pairs = [
            ", ".join(f"{each:.2f}" for each in pair) for pair in (estimates, triggers, ratios)
        ]
        yield [
            f"{kind}, {mode}, {seconds} s",
            *pairs,
            f"{timings.core_share:.0%}",
            max(timings.memory_mb),
            lost,
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="SOURCE:MODE:SECONDS")
    times = ["Estimate: median, p99 (ms)", "Trigger: median, p99 (ms)", "Trigger ÷ floor"]
    print_table(
        ["Case", *times, "Of one core", "Memory (MB)", "Lost"], rows(parser.parse_args().cases)
    )
