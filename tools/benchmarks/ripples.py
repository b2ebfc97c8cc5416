"""The causal ripple detector on real CA1 LFP, against an offline zero-phase one.

The reference is ripple_detection's Kay detector, with its own filter and thresholds.
The speed gate is off in both, so that the LFP alone decides; a last row has it on in both.
Settings are chosen on the first half of the recording, and the second half is reported.
Faults and chewing are imitated, and added to the real signal; the reference sees none of them.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from ripple_detection import Kay_ripple_detector, filter_ripple_band
from scipy.signal import butter, sosfiltfilt

from placeloop.core.messages import Array, Command, Decision, Detection, Product
from placeloop.engine.config import Config
from placeloop.engine.engine import Engine
from placeloop.recordings.playback import play
from placeloop.recordings.recording import Recording, Signal
from tools.benchmarks.common import print_table, shared_recording

GRID: dict[str, list[Any]] = {
    "band_hz": [(150, 250), (145, 240)],
    "threshold_sd": [1.7, 1.8, 1.9, 2.0, 2.1, 2.2],
    "min_duration_ms": [14, 16, 18, 20],
}
LEAD_S = 60  # the runs with faults begin this long before the second half
FAULTS = {  # from and until, in s after the start
    "none": (0, 0),
    "flat for the first 30 s": (0, 30),
    "artefact at 0 s": (0, 0.3),
    "artefact at 2 s, in the warm-up": (2, 2.3),
    "artefact at 6 s, just after it": (6, 6.3),
    "artefact at 200 s": (200, 200.3),
    "artefact for the first 20 s": (0, 20),
    "artefact from 20 to 40 s": (20, 40),
}
ARTEFACT_UV = 1500
CHEWING = [((100, 400), 100), ((100, 400), 1000), ((50, 500), 300), ((100, 300), 300)]  # Hz, µV
BOUT_S, BOUTS = 10, 12


def reference_events(recording: Recording, max_speed_cm_s: float) -> Array:
    signal = recording.signal
    assert signal is not None
    times = signal.start + np.arange(len(signal.samples)) / signal.rate
    velocities = recording.velocity_at(times)
    speed = np.nan_to_num(np.linalg.norm(velocities, axis=1), nan=100)
    filtered = filter_ripple_band(np.asarray(signal.samples[:], float))
    return Kay_ripple_detector(times, filtered, speed, signal.rate, max_speed_cm_s)[
        ["start_time", "end_time"]
    ].to_numpy()


def products(recording: Recording, tables: dict[str, Any], end: float) -> Iterator[Product]:
    engine = Engine(Config.model_validate({"decoders": [], **tables}), None, [])
    assert recording.signal is not None
    engine.push(Command(recording.signal.start, "arm"))
    for messages in play(recording, recording.span()[0], end, 1.0, with_signal=True):
        for message in messages:
            yield from engine.push(message)


def detections(recording: Recording, settings: dict[str, Any], end: float) -> Array:
    found = products(recording, {"ripples": settings}, end)
    return np.array([each.time for each in found if isinstance(each, Detection)])


def stimuli(recording: Recording, settings: dict[str, Any], bouts: Array) -> int:
    """How many a ripple trigger gives in the bouts that begin at these times."""
    tables = {
        "ripples": settings,
        "triggers": [{"kind": "ripple", "lockout_s": 0.25}],
        "interlock": {"max_per_minute": 1000},
    }
    return sum(
        bool(((bouts <= each.time) & (each.time < bouts + BOUT_S)).any())
        for each in products(recording, tables, bouts[-1] + BOUT_S)
        if isinstance(each, Decision) and each.outcome == "fire"
    )


def rest_of(recording: Recording, start: float) -> tuple[Recording, Signal]:
    """The signal alone from `start` on, as a copy that may be spoilt."""
    signal = recording.signal
    assert signal is not None
    block = signal.block(signal.index(start), len(signal.samples))
    gains = np.ones(len(block.channels), np.float32)
    signal = replace(signal, samples=block.data.T.copy(), start=block.time, gains=gains)
    return Recording(recording.path, signal), signal


def with_fault(recording: Recording, start: float, name: str) -> Recording:
    """An artefact is white noise, the same on every channel."""
    recording, signal = rest_of(recording, start)
    spoilt = signal.samples[slice(*(round(each * signal.rate) for each in FAULTS[name]))]
    spoilt += np.random.default_rng(0).normal(0, ARTEFACT_UV, (len(spoilt), 1))
    if name.startswith("flat"):
        spoilt[:] = 0
    return recording


def with_chewing(
    recording: Recording, start: float, bouts: Array, band_hz: tuple[int, int], size_uv: float
) -> Recording:
    """Bites at 4 to 7 Hz, the same on every channel: noise that swells and fades in half a cycle.

    `size_uv` is its RMS at the peak.
    """
    recording, signal = rest_of(recording, start)
    random, times = np.random.default_rng(0), np.arange(0, BOUT_S, 1 / signal.rate)
    sections = butter(4, band_hz, "bandpass", fs=signal.rate, output="sos")
    for bout in bouts:
        noise = sosfiltfilt(sections, random.normal(size=len(times)))
        bites = np.maximum(np.sin(2 * np.pi * random.uniform(4, 7) * times), 0) ** 2
        added = size_uv * bites * noise / noise.std()
        signal.samples[signal.index(bout) :][: len(times)] += added[:, None]
    return recording


def score(times: Array, events: Array, start: float, end: float) -> tuple[int, float, float, float]:
    """Events, recall, precision and median delay. A hit lies between an event's start and end."""
    times = times[(times >= start) & (times < end)]
    events = events[(events[:, 0] >= start) & (events[:, 0] < end)]
    inside = (times >= events[:, :1]) & (times <= events[:, 1:])
    found = inside.any(axis=1)
    delays = times[inside.argmax(axis=1)][found] - events[found, 0]
    return (
        len(events),
        float(found.mean()),
        float(inside.any(axis=0).mean()),
        float(np.median(delays)) * 1000,
    )


def print_spoilt(
    recording: Recording, events: Array, tuned: dict[str, Any], middle: float, end: float
) -> None:
    start, bouts = middle - LEAD_S, np.linspace(middle, end - 2 * BOUT_S, BOUTS)

    def scores(name: str) -> Iterator[float]:
        spoilt = with_fault(recording, start, name)
        for settings in (tuned, {}):
            yield from score(detections(spoilt, settings, end), events, middle, end)[1:3]

    def counts(band_hz: tuple[int, int], size_uv: float) -> Iterator[int]:
        spoilt = with_chewing(recording, start, bouts, band_hz, size_uv)
        for settings in (tuned, {}, {"reject_artefacts": False}):
            yield stimuli(spoilt, settings, bouts)

    print_table(
        ["Fault", "Recall, tuned", "Precision, tuned", "Recall, defaults", "Precision, defaults"],
        ([name, *scores(name)] for name in FAULTS),
    )
    print_table(
        [f"Chewing for {BOUTS * BOUT_S} s", "Stimuli, tuned", "Defaults", "Defaults, no veto"],
        (
            [f"{band[0]} to {band[1]} Hz, {size} µV" if size else "none", *counts(band, size)]
            for band, size in [((100, 400), 0), *CHEWING]
        ),
    )


def main() -> None:
    recording = shared_recording("ca1-lfp")
    events, (start, end) = reference_events(recording, np.inf), recording.span()
    middle = (start + end) / 2

    def margin(settings: dict[str, Any]) -> float:
        _, recall, precision, _ = score(
            detections(recording, settings, middle), events, start, middle
        )
        return min((recall - 0.9) / 0.1, (precision - 0.8) / 0.2)

    best = max(
        (dict(zip(GRID, values, strict=True)) for values in itertools.product(*GRID.values())),
        key=margin,
    )
    print(f"Chosen on the first half: {best}")
    times = detections(recording, best, end)
    rows = [
        ["first", *score(times, events, start, middle)],
        ["second", *score(times, events, middle, end)],
    ]
    gated = detections(recording, {**best, "max_speed_cm_s": 4}, end)
    rows.append(
        ["second, both below 4 cm/s", *score(gated, reference_events(recording, 4), middle, end)]
    )
    rows.append(["second, defaults", *score(detections(recording, {}, end), events, middle, end)])
    print_table(["Half", "Ripples", "Recall", "Precision", "Median delay from onset (ms)"], rows)
    print_spoilt(recording, events, best, middle, end)


if __name__ == "__main__":
    main()
