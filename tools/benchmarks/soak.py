"""Two hours of 32 tetrodes with faults, over real sockets; and replay against recording length.

The rig loops a ten-minute session, as File Reader would. It sends spikes, one channel as a clock
and position, at up to twelve times real time. Every 50 s of stream it does one thing wrong.
"""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from itertools import count, cycle
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from placeloop.engine.config import load_config
from placeloop.recordings.recording import Recording
from placeloop.simulator.simulation import simulate
from placeloop.storage.run import Run
from placeloop_plugins.open_ephys.server import WireBlocks
from placeloop_plugins.osc import OscSender
from placeloop_plugins.serving import BLOCK_S, Messages
from tools.benchmarks.common import print_table, run_command
from tools.benchmarks.rig import TETRODES, TRIGGER, start_run, write_config

FAULTS = ("lost", "garbage", "not finite", "tracker")
SESSION_S, FAULT_EVERY_S, SPEED = 600, 50, 12.0


def spoil(fault: str, messages: Messages, sent: Counter[str]) -> Messages:
    """The last message is the clock, and those before it are spikes."""
    *spikes, clock = messages
    if fault == "lost":
        sent["messages_lost"] += len(spikes[::2])
        return [*spikes[1::2], clock]
    if fault == "garbage":
        sent["messages_invalid"] += len(spikes)
        return [*([envelope, header[:40], payload] for envelope, header, payload in spikes), clock]
    if fault == "not finite":
        sent["spikes_invalid"] += len(spikes)
        return [
            *(
                [envelope, header, np.full(4, np.nan, "<f4").tobytes()]
                for envelope, header, _ in spikes
            ),
            clock,
        ]
    return messages


def play(
    recording: Recording, config: Any, hours: float, client: Any
) -> tuple[Counter[str], list[float]]:
    """What was sent, and the client's memory through the run."""
    sent: Counter[str] = Counter()
    data: Any = zmq.Context.instance().socket(zmq.XPUB)
    osc = OscSender(config.position)
    data.setsockopt(zmq.XPUB_NODROP, True)
    data.bind(config.source.address)
    data.recv()
    blocks, numbers, faults, memory_mb = WireBlocks(recording), count(), cycle(FAULTS), []
    every, due, fault = round(FAULT_EVERY_S / BLOCK_S), time.perf_counter(), ""
    for _ in range(round(hours * 3600 / SESSION_S)):
        for (end, messages), number in zip(blocks, numbers, strict=False):
            if number % every == every - 1:
                fault = next(faults)
                messages = spoil(fault, messages, sent)
                memory_mb.append(client.memory_info().rss / 1e6)
            sent["spikes"] += len(messages) - 1
            due = max(due + BLOCK_S / SPEED, time.perf_counter())
            time.sleep(max(due - time.perf_counter(), 0))
            for envelope, header, payload in messages:
                data.send(envelope, 2)
                data.send(header, 2)
                data.send(payload)
            if fault != "tracker" or number % every > 100:
                osc.send(
                    recording.position[min(int(end * 30), len(recording.position) - 1)].tolist()
                )
    time.sleep(2)
    data.close(0)
    return sent, memory_mb


def soak(hours: float, folder: Path) -> Iterator[list[Any]]:
    recording = simulate("w-track", TETRODES, SESSION_S, seed=0, signal=False)
    path = write_config(folder, recording, "open-ephys", "stream", TRIGGER.replace("0.25", "5"))
    client = start_run(path)
    try:
        sent, memory_mb = play(recording, load_config(path), hours, client)
    finally:
        client.terminate()
        client.wait(120)
    run = Run(folder / "run")
    progress, logged = run.logged("progress"), sum(map(len, run.spikes()))
    dropped = {
        key: progress[-1][key]
        for key in ("spikes_invalid", "spikes_late", "spikes_shed", "messages_invalid")
    }
    yield ["Spikes sent; logged", f"{sent['spikes']:,}; {logged:,}"]
    yield ["Dropped and counted", ", ".join(f"{key} {each:,}" for key, each in dropped.items())]
    yield ["Unaccounted for", sent["spikes"] - logged - sum(dropped.values())]
    yield [
        "Messages withheld; counted as lost",
        f"{sent['messages_lost']}; {progress[-1]['messages_lost']}",
    ]
    yield [
        "Gaps; tracker losses",
        f"{len(run.logged('gap'))}; {sum(not each['state'] for each in run.logged('tracking'))}",
    ]
    tenths = np.array_split(np.concatenate([each["latency_ms"] for each in progress]), 10)
    second, last = (np.percentile(tenths[index], 99) for index in (1, -1))
    yield [
        "p99 in the second tenth; the last; ratio",
        f"{second:.2f} ms; {last:.2f} ms; {last / second:.2f}",
    ]
    yield [
        "Memory by tenth (MB)",
        ", ".join(f"{each.max():.0f}" for each in np.array_split(np.array(memory_mb), 10)),
    ]


def replays(folder: Path) -> Iterator[list[Any]]:
    first = None
    for seconds in (30, 300):
        run_command(
            "simulate", folder / "s.npz", "--force", "--tetrodes", TETRODES, "--duration", seconds
        )
        (folder / "detect.toml").write_text("[source]\nspikes = 'detect'")
        options = (
            "--config",
            folder / "detect.toml",
            "--speed",
            "max",
            "--headless",
            "--force",
            "--out",
            folder / "replay",
        )
        usage = np.array(run_command("replay", folder / "s.npz", *options)[1:])
        first = usage if first is None else first
        yield [seconds, *usage.tolist(), *(usage / first).tolist()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hours", nargs="?", type=float, default=2.0)
    with tempfile.TemporaryDirectory() as scratch:
        print_table(["Soak", "Result"], soak(parser.parse_args().hours, Path(scratch)))
        header = [
            "Wide-band replayed (s)",
            "Time (s)",
            "Memory (MB)",
            "Time, ratio",
            "Memory, ratio",
        ]
        print_table(header, replays(Path(scratch)))
