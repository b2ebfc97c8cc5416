"""The engine's cost against channels, spike rate, grid size and time spent learning.

Blocks of 696 samples are pushed as fast as they go, so caches are warmer than they are live.
"""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from placeloop import api
from placeloop.core.messages import Block
from placeloop.engine.config import Config
from placeloop.engine.engine import Engine
from placeloop.recordings.playback import play
from placeloop.recordings.recording import Recording
from placeloop.signal.settings import DetectionConfig
from placeloop.signal.spike_detector import SpikeDetector
from placeloop.simulator.simulation import simulate
from placeloop.storage.model import load_assembly
from placeloop_plugins.serving import BLOCK_S
from tools.benchmarks.common import median_us, print_table


def cost(
    engine: Engine, recording: Recording, start: float, end: float, block_s: float = BLOCK_S
) -> list[Any]:
    """The share of a core, and the median and p99 from block to estimate in ms."""
    spent = []
    for messages in play(recording, start, end, block_s, engine.config.needs_signal):
        began = time.perf_counter()
        for message in messages:
            engine.push(message)
        decoded = time.perf_counter()
        engine.prepare()
        spent.append((decoded - began, time.perf_counter() - began))
    latencies, totals = np.transpose(spent)
    return [
        f"{totals.sum() / (end - start):.1%}",
        *(np.percentile(latencies, [50, 99]) * 1000).tolist(),
    ]


def learnt_cost(
    recording: Recording, spikes: str = "stream", bin_cm: float | None = None
) -> list[Any]:
    """Over the last 5 s, after learning from the rest."""
    assert recording.space is not None
    space, end = recording.space.model_copy(update={"bin_cm": bin_cm}), recording.span()[1]
    engine = api.engine({"space": space, "source": {"spikes": spikes}})
    cost(engine, recording, 0, end - 5, 0.2)
    return cost(engine, recording, end - 5, end)


def rows() -> Iterator[list[Any]]:
    for channels in (16, 128, 384, 1024):
        yield [
            "channels of wide-band",
            channels,
            *learnt_cost(simulate("w-track", channels // 4, 20, 0), "detect"),
        ]
    for tetrodes in (8, 32, 128, 256):
        recording = simulate("w-track", tetrodes, 60, 0, signal=False)
        yield ["spikes a second", len(recording.spikes) / 60, *learnt_cost(recording)]
    field = simulate("open-field", 32, 30, 0, signal=False)
    for bin_cm in (6.0, 3.0, 2.0, 1.0):
        yield [
            "bins of an open field",
            round((120 / bin_cm) ** 2),
            *learnt_cost(field, bin_cm=bin_cm),
        ]
    recording, reached = simulate("w-track", 8, 4 * 3600, 0, signal=False), 0.0
    assembly = load_assembly(Config(), lambda: recording.space)
    for hours in (0.05, 0.25, 1, 4):
        end = hours * 3600
        cost(assembly.engine(decode=False), recording, reached, end - 20, 1.0)
        yield [
            "hours of learning, 8 tetrodes",
            hours,
            *cost(assembly.engine(), recording, end - 20, end),
        ]
        reached = end


def threads() -> Iterator[list[Any]]:
    """Detection of each half of the channels on a thread of its own, against one detector."""
    for channels in (128, 384, 1024):
        data = np.random.default_rng(0).normal(0, 15, (channels, 696)).astype(np.float32)

        def pusher(part: Any) -> Any:
            detector, count = SpikeDetector(DetectionConfig()), iter(range(10**6))
            return lambda: detector.push(
                Block(next(count) * BLOCK_S, 30_000.0, tuple(range(len(part))), part)
            )

        whole, first, second = map(pusher, (data, *np.split(data, 2)))
        with ThreadPoolExecutor(1) as pool:

            def both(first: Any = first, second: Any = second) -> None:
                other = pool.submit(second)
                first()
                other.result()

            yield [channels, median_us(whole, 300) / 1000, median_us(both, 300) / 1000]


if __name__ == "__main__":
    learnt_cost(simulate("w-track", 1, 10, 0), "detect")  # compiles
    print_table(["What varies", "Value", "Of one core", "Median (ms)", "p99 (ms)"], rows())
    print_table(["Channels", "Detection on one thread (ms)", "On two (ms)"], threads())
