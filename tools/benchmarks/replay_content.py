"""The replay trigger on simulated W-track sessions, against their ground truth.

Positives are ripples that replay an arm; negatives are ripples whose cells fire in no order.
The decoder learns online, and the first five minutes are not scored. The settings below were
chosen on seed 0, which is not reported.
"""

from typing import Any

import numpy as np

from placeloop.engine.config import Config
from placeloop.offline.tuning import dry_run
from placeloop.simulator.simulation import simulate
from tools.benchmarks.common import print_table

LEARNING_S, DURATION_S = 300, 900
CONFIG: dict[str, Any] = {
    "decoders": [
        {
            "filter": "independent",
            "step_ms": 10,
            "likelihood_weight": 0.15,
            "mark_bandwidth_uv": 14,
            "rate_offset_hz": 0.01,
        }
    ],
    "bursts": {"threshold_sd": 2.5, "max_speed_cm_s": 5},
    "triggers": [{"kind": "replay", "sharpness": 0.7, "lockout_s": 0.25, "detect_only": True}],
}


def measure(seed: int, tetrodes: int, config: dict[str, Any]) -> list[Any]:
    recording = simulate("w-track", tetrodes, DURATION_S, seed, signal=False)
    decisions = [
        each for each in dry_run(recording, Config.model_validate(config)) if each.time > LEARNING_S
    ]
    scored = recording.truth["ripples"][:, 0] > LEARNING_S
    ripples, arms = recording.truth["ripples"][scored], recording.truth["replay_arms"][scored]
    times = np.array([decision.time for decision in decisions])
    inside = (times >= ripples[:, :1]) & (times <= ripples[:, 1:] + 0.03)
    fired, first, replays = inside.sum(axis=1) > 0, inside.argmax(axis=1), arms != ""
    hits = fired & replays
    named = np.array([decision.evidence["arm"] for decision in decisions])[first]
    return [
        f"{tetrodes}, seed {seed}",
        f"{replays.sum()}, {(~replays).sum()}",
        float(fired[replays].mean()),
        float(1 - fired[~replays].mean()),
        float((named == arms)[hits].mean()),
        float(np.median((times[first] - ripples[:, 0])[hits])) * 1000,
        int((~inside.any(axis=0)).sum()),
    ]


if __name__ == "__main__":
    header = ["Tetrodes", "Replays, others", "Sensitivity", "Specificity", "Right arm"]
    cases = [(1, 32), (2, 32), (3, 16)]
    print_table(
        [*header, "Median delay (ms)", "Outside any ripple"],
        (measure(*case, CONFIG) for case in cases),
    )
