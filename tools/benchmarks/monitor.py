"""The monitor's frame rate and memory at 32 tetrodes, and what it costs the loop.

It needs a display; without one, run it under xvfb-run.
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from placeloop.engine.config import load_config
from placeloop.simulator.simulation import simulate
from tools.benchmarks.common import print_table
from tools.benchmarks.live_loop import TETRODES, TRIGGER
from tools.benchmarks.rig import TimingRig, start, start_run, write_config

SECONDS, SETTLED_S = 55, 22


def watch(address: str, out: Path) -> None:
    """The real window, with each painting of its position plot counted."""
    from placeloop.live.control import ControlClient
    from placeloop.monitor import window

    samples: list[tuple[float, ...]] = []
    paints, process, refresh = [], psutil.Process(), window.Monitor.refresh

    def counted(self: Any) -> None:
        refresh(self)
        status = self.feed.status or {}
        if self.plots and not hasattr(self, "counting"):
            self.counting = self.plots.history.widget.scene().sigPrepareForPaint.connect(
                lambda: paints.append(time.monotonic())
            )
        if status.get("elapsed_s", 0) > SETTLED_S + len(samples) and status["stream"] == "running":
            samples.append(
                (
                    time.monotonic(),
                    len(paints),
                    sum(process.cpu_times()[:2]),
                    process.memory_info().rss / 1e6,
                )
            )
            out.write_text(json.dumps(samples))

    window.Monitor.refresh = counted  # type: ignore[method-assign]
    window.show_monitor(ControlClient(address))


def measure(maze: str, watched: bool) -> tuple[float, Any]:
    recording = simulate(maze, TETRODES, SECONDS, seed=0)
    recording = replace(recording, spikes=recording.spikes[:0])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        config = load_config(
            path := write_config(folder, recording, "open-ephys", "detect", f"{TRIGGER}[bursts]")
        )
        arguments = ("-m", "tools.benchmarks.monitor", config.publish.address, folder / "samples")
        monitor = start(*arguments) if watched else None
        try:
            timings = TimingRig(config, start_run(path)).play(recording)
        finally:
            if monitor:
                monitor.terminate()
        samples = np.array(json.loads((folder / "samples").read_text())) if watched else None
    return float(np.percentile(timings.estimates_ms, 99)), samples


def rows() -> Iterator[list[Any]]:
    for maze in ("w-track", "open-field"):
        (alone, _), (watched, samples) = measure(maze, False), measure(maze, True)
        seconds, frames, cpu, _ = samples[-1] - samples[0]
        memory = f"{samples[0, 3]:.0f} → {samples[-1, 3]:.0f}"
        yield [
            maze,
            float(frames / seconds),
            f"{cpu / seconds:.0%}",
            memory,
            alone,
            watched,
            watched / alone,
        ]


if __name__ == "__main__":
    if sys.argv[1:]:
        watch(sys.argv[1], Path(sys.argv[2]))
    header = [
        "Space",
        "Frames a second",
        "Of one core",
        "Memory (MB)",
        "Loop p99 alone (ms)",
        "Watched (ms)",
        "Ratio",
    ]
    print_table(header, rows())
