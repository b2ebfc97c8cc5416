"""Decoding error: on the second half of real sessions, under compression, and lap by lap."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from placeloop.core.messages import Estimate
from placeloop.decoders.bayesian.decoder import PoissonDecoder
from placeloop.engine.config import Config
from placeloop.offline.evaluation import Scoring, score_span, split, summarise, train
from placeloop.offline.training import Span, fit
from placeloop.recordings.playback import play, space_of
from placeloop.recordings.recording import Recording
from placeloop.simulator.simulation import simulate
from placeloop.spaces.scoring import errors_cm, true_positions
from placeloop.storage.model import load_assembly
from tools.benchmarks.common import decoder_config, print_table, shared_recording

RUNNING = Scoring(min_speed_cm_s=10)
SESSIONS = {
    "hybrid-w-track-day3-run4": "hybrid",
    "w-track-day3-run4": "real",
    "tetrodes-r1838": "real",
}


def fitted(
    recording: Recording, config: Config, spans: tuple[list[Span], Span]
) -> tuple[float, int]:
    """The median error, and how many kernels it took."""
    assembly = fit(recording, config, spans[0])
    decoder = assembly.decoders[0]
    assert isinstance(decoder, PoissonDecoder)
    kernels = sum(
        len(each) for each in decoder.model.stores.values() if isinstance(each, KernelStore)
    )
    result = score_span(recording, assembly, spans[1], RUNNING)
    return summarise([result], recording.path)["median_error_cm"], kernels


def compression(
    recording: Recording, config: Config, spans: tuple[list[Span], Span], roomy: dict[str, float]
) -> list[Any]:
    exact = config.model_copy(update={"decoders": [config.decoders[0].model_copy(update=roomy)]})
    (error, kernels), (best, spikes) = (fitted(recording, each, spans) for each in (config, exact))
    return [f"{spikes:,} → {kernels:,}", f"{100 * (error / best - 1):+.1f}%"]


def sessions() -> Iterator[list[Any]]:
    for name, kind in SESSIONS.items():
        recording = shared_recording(name)
        training, testing = spans = split(recording, 2, 1)
        assembly, _ = train(recording, decoder_config(), training)
        score = summarise([score_span(recording, assembly, testing, RUNNING)], name)
        most = np.bincount(recording.spikes.between(*training[0]).groups).max()
        unmerged = {"merge_distance": 0.0, "max_kernels": 32 * int(most)}  # a centre for each
        figures = [score["median_error_cm"], score["mean_error_cm"], f"{score['coverage']:.0%}"]
        yield [name, kind, *figures, *compression(recording, assembly.config, spans, unmerged)]


def hours() -> Iterator[list[Any]]:
    """Long enough that every group's budget of kernels is full, against 16 times that budget."""
    roomy = {"merge_distance": 0.3, "max_kernels": 1 << 18}
    for maze in ("w-track", "open-field"):
        recording = simulate(maze, 4, 4200, seed=1, signal=False)
        yield [
            maze,
            *compression(
                recording, decoder_config(step_ms=100), ([(0, 3600)], (3600, 4200)), roomy
            ),
        ]


def laps(recording: Recording, ends: list[float]) -> list[float]:
    """The median error between each two of `ends`, learning online from nothing."""
    assembly = load_assembly(decoder_config(), lambda: space_of(recording))
    engine = assembly.engine()
    table = np.array(
        [
            (product.time, *product.position)
            for messages in play(recording, *recording.span(), 1.0, with_signal=False)
            for message in messages
            for product in engine.push(message)
            if isinstance(product, Estimate)
        ]
    )
    assert assembly.space is not None
    truth = true_positions((recording.position_times, recording.position), table[:, 0], 10)
    errors = errors_cm(assembly.space, table[:, 1:], truth)
    return [
        float(np.nanmedian(lap)) for lap in np.split(errors, table[:, 0].searchsorted(ends))[:-1]
    ]


def lap_ends(recording: Recording, home: list[float], away_cm: float) -> list[float]:
    """The times at which the animal comes home after having been far from it."""
    ends, been_away = [], False
    for time, distance in zip(
        recording.position_times, np.linalg.norm(recording.position - home, axis=1), strict=True
    ):
        been_away |= distance > away_cm
        if been_away and distance < 15:
            ends.append(float(time))
            been_away = False
    return ends


def learning() -> Iterator[list[Any]]:
    for name, recording, home, away_cm in [
        ("simulated linear track", simulate("linear", 8, 300, seed=1, signal=False), [0.0], 150),
        ("hybrid W-track", shared_recording("hybrid-w-track-day3-run4"), [216.0, 148.0], 70),
        ("real W-track", shared_recording("w-track-day3-run4"), [216.0, 148.0], 70),
    ]:
        errors = laps(recording, lap_ends(recording, home, away_cm))
        yield [name, ", ".join(f"{error:.1f}" for error in errors)]


if __name__ == "__main__":
    merging = ["Kernels merged", "Cost of merging"]
    print_table(
        ["Recording", "Data", "Median (cm)", "Mean (cm)", "In 90% region", *merging], sessions()
    )
    print_table(["One simulated hour", *merging], hours())
    print_table(["Learning from nothing", "Median error by lap (cm)"], learning())
