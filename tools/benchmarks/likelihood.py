"""Time per spike of the clusterless likelihood, beside replay_trajectory_classification.

Both get the same simulated tetrode, bandwidths and bins, one thread, and no headings (the peer
has none). The peer's position kernel is computed beforehand, outside its time.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from replay_trajectory_classification.likelihoods import multiunit_likelihood as peer
from threadpoolctl import threadpool_limits

from placeloop.core.messages import Array, Spikes
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.settings import BayesianSettings
from placeloop.simulator.simulation import simulate
from placeloop.spaces import Space, build_space
from placeloop.spaces.settings import SpaceConfig
from placeloop.spaces.tracking import interpolate, velocity
from tools.benchmarks.common import print_table

STORED, QUERIES, ROUNDS = 20_000, 400, 7
SPACES = {
    "linear": SpaceConfig(kind="linear", bounds_cm=[(0, 200)], bin_cm=200 / 150),
    "open-field": SpaceConfig(bounds_cm=[(0, 120)] * 2, bin_cm=120 / 32),
}


def running_spikes(maze: str, count: int) -> tuple[Spikes, Array, Array]:
    recording = simulate(maze, 1, count / 20, seed=0, signal=False)
    track = (recording.position_times, recording.position)
    points, velocities = (each(*track, recording.spikes.times) for each in (interpolate, velocity))
    kept = np.flatnonzero((np.linalg.norm(velocities, axis=1) > 5) & np.isfinite(points[:, 0]))[
        :count
    ]
    assert len(kept) == count
    return recording.spikes[kept], points[kept], velocities[kept]


def ours(
    space: Space, stored: tuple[Spikes, Array, Array], queries: Spikes, **settings: float
) -> Callable[[], None]:
    """Through the same call that a decoding step makes, with one spike in each step."""
    spikes, points, velocities = stored
    model = EncodingModel(space, BayesianSettings.model_validate(settings))
    states = model.grid.locate(points, velocities)
    model.learn(states, 0.02, np.linalg.norm(velocities, axis=1))
    model.learn_spikes(spikes, states)
    model.refresh()
    out = np.zeros(model.grid.size, np.float32)
    singles = [queries[row : row + 1] for row in range(len(queries))]

    def run() -> None:
        for single in singles:
            model.log_likelihood(single, 0.02, out)

    return run


def theirs(space: Space, marks: Array, points: Array) -> Callable[[Array], Array]:
    config = BayesianSettings()
    centers, points = space.centers.astype(np.float32), points.astype(np.float32)
    bandwidths = np.full(points.shape[1], config.position_bandwidth_cm, np.float32)
    distance = peer.estimate_position_distance(centers, points, bandwidths)
    return partial(
        peer.estimate_log_joint_mark_intensity,
        encoding_marks=marks,
        mark_std=np.full(4, config.mark_bandwidth_uv, np.float32),
        occupancy=distance.mean(axis=0),
        mean_rate=50.0,
        position_distance=distance.astype(np.float32),
    )


def microseconds(tasks: list[Callable[[], object]]) -> list[float]:
    """The median time per spike of each task. They take turns, so that noise falls on all alike."""
    times = np.zeros((ROUNDS + 1, len(tasks)))
    for row in times:
        for index, task in enumerate(tasks):
            start = time.perf_counter()
            task()
            row[index] = time.perf_counter() - start
    return (np.median(times[1:], axis=0) / QUERIES * 1e6).tolist()


def measure(maze: str) -> list[object]:
    space = build_space(SPACES[maze])
    data = running_spikes(maze, 10 * STORED + QUERIES)
    queries = data[0][-QUERIES:]
    few, many = ((data[0][:n], data[1][:n], data[2][:n]) for n in (STORED, 10 * STORED))
    intensity = theirs(space, few[0].marks, few[1])
    single, batched, small, large, headed = microseconds(
        [
            lambda: [intensity(mark[None]) for mark in queries.marks],
            lambda: intensity(queries.marks),
            ours(space, few, queries, directionality=0),
            ours(space, many, queries, directionality=0),
            ours(space, few, queries),
        ]
    )
    ratios = [single / small, batched / small]
    return [len(space.centers), single, batched, small, *ratios, large / small, headed]


def rows() -> Iterator[list[object]]:
    with threadpool_limits(1):
        yield from map(measure, SPACES)


if __name__ == "__main__":
    header = ["Bins", "Peer (µs)", "Peer, batched (µs)", "placeloop (µs)", "Times faster"]
    header += ["Than batched", "Cost of 10× the spikes", "With headings (µs)"]
    print_table(header, rows())
