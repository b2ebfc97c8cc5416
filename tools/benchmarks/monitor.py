"""The monitor's frame rate and memory at 32 tetrodes, and what it costs the loop.

It needs a display; without one, run it under xvfb-run.
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from tools.benchmarks.common import print_table, start
from tools.benchmarks.rig import DECODER, TRIGGER, Client, play, wide_band

SECONDS, SETTLED_S = 55, 22


def watch(address: str, out: Path) -> None:
    """The real window, with each painting of its position plot counted."""
    from placeloop.live.control import ControlClient
    from placeloop.monitor import window

    samples: list[tuple[float, ...]] = []
    paints, process, refresh = [], psutil.Process(), window.Monitor.refresh

    def counted(self: Any) -> None:
        refresh(self)
        status = self.feed.status
        if self.plots and not hasattr(self, "counting"):
            self.counting = self.plots.history.widget.scene().sigPrepareForPaint.connect(
                lambda: paints.append(time.monotonic())
            )
        if status and status.elapsed_s > SETTLED_S + len(samples) and status.stream == "running":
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


def measure(maze: str, step_ms: int, watched: bool) -> tuple[float, Any]:
    rest = f"{DECODER.format(step_ms)}{TRIGGER}[bursts]"
    run = Client(wide_band(SECONDS, maze), "open-ephys", rest)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch) / "samples"
        if watched:
            monitor = start("-m", "tools.benchmarks.monitor", run.config.publish.address, file)
            run.callback(monitor.terminate)
        play([run])
        samples = np.array(json.loads(file.read_text())) if watched else None
    return float(np.percentile(run.delays_ms(b"estimate"), 99)), samples


def rows() -> Iterator[list[Any]]:
    for maze, step_ms in (("w-track", 20), ("open-field", 20), ("w-track", 2)):
        (alone, _), (watched, samples) = (measure(maze, step_ms, each) for each in (False, True))
        seconds, frames, cpu, _ = samples[-1] - samples[0]
        memory = f"{samples[0, 3]:.0f} → {samples[-1, 3]:.0f}"
        yield [
            f"{maze}, {step_ms} ms",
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
        "Space and step",
        "Frames a second",
        "Of one core",
        "Memory (MB)",
        "Loop p99 alone (ms)",
        "Watched (ms)",
        "Ratio",
    ]
    print_table(header, rows())
