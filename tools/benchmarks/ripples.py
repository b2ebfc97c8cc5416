"""The causal ripple detector on real CA1 LFP, against an offline zero-phase one.

The reference is ripple_detection's Kay detector, with its own filter and thresholds.
The speed gate is off in both, so that the LFP alone decides; a last row has it on in both.
Settings are chosen on the first half of the recording, and the second half is reported.
"""

import itertools
from typing import Any

import numpy as np
from ripple_detection import Kay_ripple_detector, filter_ripple_band

from placeloop.core.messages import Array, Detection
from placeloop.engine.config import Config
from placeloop.engine.engine import Engine
from placeloop.recordings.playback import play
from placeloop.recordings.recording import Recording
from placeloop.spaces.tracking import velocity
from tools.benchmarks.common import print_table, shared_recording

GRID: dict[str, list[Any]] = {
    "band_hz": [(150, 250), (145, 240)],
    "threshold_sd": [1.7, 1.8, 1.9, 2.0, 2.1, 2.2],
    "min_duration_ms": [14, 16, 18, 20],
}


def reference_events(recording: Recording, max_speed_cm_s: float) -> Array:
    signal = recording.signal
    assert signal is not None
    times = signal.start + np.arange(len(signal.samples)) / signal.rate
    velocities = velocity(recording.position_times, recording.position, times)
    speed = np.nan_to_num(np.linalg.norm(velocities, axis=1), nan=100)
    filtered = filter_ripple_band(np.asarray(signal.samples, float))
    return Kay_ripple_detector(times, filtered, speed, signal.rate, max_speed_cm_s)[
        ["start_time", "end_time"]
    ].to_numpy()


def detections(recording: Recording, settings: dict[str, Any], end: float) -> Array:
    engine = Engine(Config.model_validate({"decoders": [], "ripples": settings}), None, [])
    return np.array(
        [
            product.time
            for messages in play(recording, recording.span()[0], end, 1.0, with_signal=True)
            for message in messages
            for product in engine.push(message)
            if isinstance(product, Detection)
        ]
    )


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
    print_table(["Half", "Ripples", "Recall", "Precision", "Median delay (ms)"], rows)


if __name__ == "__main__":
    main()
