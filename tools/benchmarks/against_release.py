"""The loop's delay beside the first release's, which has no last gate and watches no health.

Both run at once, and are sent the same blocks half a block apart, so that they meet the same
machine. The delay runs from the sending of a block's first message to the receipt of the answer.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from placeloop.engine.config import load_config
from placeloop.recordings.recording import Recording
from placeloop.simulator.simulation import simulate
from placeloop_plugins.osc import OscSender
from placeloop_plugins.serving import BLOCK_S
from tools.benchmarks.common import print_table
from tools.benchmarks.live_loop import EVERYTHING, TETRODES, TRIGGER
from tools.benchmarks.rig import TimingRig, Timings, start_run, write_config

RELEASE, SECONDS = "649afcd", 30
CASES = [
    ("open-ephys", "stream"),
    ("open-ephys", "detect"),
    ("open-ephys", "all"),
    ("falcon", "detect"),
]


def install_release(folder: Path) -> Path:
    archive, site = folder / "release.zip", folder / "site"
    subprocess.run(
        ["git", "archive", "-o", archive, RELEASE], cwd=Path(__file__).parents[2], check=True
    )
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    subprocess.run([*pip, str(site), str(archive)], check=True, stdout=sys.stderr)
    return site


def side_by_side(recording: Recording, kind: str, mode: str, paths: list[str]) -> list[Timings]:
    """`paths` has the PYTHONPATH of each client."""
    with ExitStack() as stack:
        sides = []
        for path in paths:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            spikes, rest = (
                "stream" if mode == "stream" else "detect",
                TRIGGER + EVERYTHING * (mode == "all"),
            )
            config = load_config(file := write_config(folder, recording, kind, spikes, rest))
            client = start_run(file, cwd=folder, env={**os.environ, "PYTHONPATH": path})
            stack.callback(client.wait)
            stack.callback(client.terminate)
            rig = TimingRig(config, client)
            data: Any = zmq.Context.instance().socket(zmq.XPUB)
            stack.callback(data.close, 0)
            data.bind(rig.server.address)
            data.poll()
            sides.append((rig, data, stack.enter_context(OscSender(config.position))))  # type: ignore[arg-type]
        blocks = list(islice(sides[0][0].server.blocks(recording)[1], int(SECONDS / BLOCK_S)))
        began = time.perf_counter()
        for end, messages in blocks:
            for turn, (rig, data, tracker) in enumerate(sides):
                time.sleep(max(began + end + turn * BLOCK_S / len(sides) - time.perf_counter(), 0))
                rig.server.send_block(data, end, messages)
                tracker.send(
                    recording.position[recording.position_times.searchsorted(end)].tolist()
                )
        return [rig.timings for rig, _, _ in sides]


def rows(release: Path) -> Iterator[list[Any]]:
    for kind, mode in CASES:
        recording = simulate("w-track", TETRODES, SECONDS + 1, seed=0)
        if mode != "stream":
            recording = replace(recording, spikes=recording.spikes[:0])
        old, new = side_by_side(recording, kind, mode, [str(release), ""])
        new_too, old_too = side_by_side(recording, kind, mode, ["", str(release)])
        row: list[Any] = [f"{kind}, {mode}"]
        for key in ("estimates_ms", "triggers_ms"):
            before, now = (
                float(np.median(getattr(one, key) + getattr(other, key)))
                for one, other in ((old, old_too), (new, new_too))
            )
            row += [f"{before:.2f}, {now:.2f}", now / before]
        yield row


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        header = [
            part
            for name in ("Estimate", "Trigger")
            for part in (f"{name}: release, now (ms)", "Ratio")
        ]
        print_table(["Case", *header], rows(install_release(Path(scratch))))
