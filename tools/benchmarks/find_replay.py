"""`find-replay` on real rest: its speed, and its agreement with a lab's scores and with a peer."""

import json
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import replay_trajectory_classification as peer

from placeloop import api
from placeloop.core.messages import Array
from placeloop.offline.find_replay.dynamics import MODES, STEP_S, VARIANCE_CM2, class_of
from tools.benchmarks.common import print_table, run_command
from tools.benchmarks.replay import calibrated, trained_sessions
from tools.benchmarks.rest import ARMS, PLANTED_S, Session

_SLICE_S, _NEAR_S = 0.05, 0.05


def timed_row(kind: str, session: Session, model: Path) -> list[Any]:
    span, out = ",".join(map(str, session.after)), model.with_name(f"{kind}-found")
    options = "--model", model, "--span", span, "--out", out, "--json"
    output, seconds, _ = run_command("find-replay", session.recording.path.resolve(), *options)
    found = json.loads(output)
    passed = [found["significant_share"], found["false_positive_rate"]]
    shares = [", ".join(f"{share:.1%}" for share in each.values()) for each in passed]
    return [kind, found["events"], *shares, seconds, found["seconds"] / seconds]


def planted_row(kind: str, session: Session, model: Path) -> list[Any]:
    recording, events = session.planted(session.after, [40], 0)
    found, pairs = api.load_model(model).find_replay(recording, session.after, 200).events, []
    for start, _, arm, direction in events:
        middle = start + PLANTED_S / 2
        pairs += [(row, arm, direction) for row in found if row["start_s"] < middle < row["end_s"]]
    flags = [
        (
            (row["correlation_p"] or 1) <= 0.05,
            row["significant"],
            row["arm"] == arm,
            row["direction"] == direction,
            row["dynamics"] == "continuous",
        )
        for row, arm, direction in pairs
    ]
    return [
        kind,
        f"{len(pairs)} of {len(events)}",
        *(f"{each:.0%}" for each in np.mean(flags, axis=0)),
    ]


def lab_row(kind: str, session: Session, model: Path) -> list[Any]:
    """The lab's score is of left against right, and is significant beyond its shuffles' 2.5%."""
    keys = ("times", "z_left", "percentile")
    times, scores, ranks = (session.facts[f"published_replay_{key}"] for key in keys)
    loaded, rows, sides = api.load_model(model), [], list[bool]()
    edges = session.space.edge_of_bin
    for span in (session.before, session.after):
        found = loaded.find_replay(session.recording, span, 20)
        for number, row in enumerate(found.events):
            inside = (times > row["start_s"]) & (times < row["end_s"]) & np.isfinite(scores)
            if inside.any():
                mass, theirs = found.posterior(number).posteriors.mean(axis=0), inside.argmax()
                odds = np.log(mass[(edges > 0) & (edges <= 4)].sum() / mass[edges > 4].sum())
                rows.append((odds, scores[theirs], abs(ranks[theirs] - 0.5) >= 0.475))
        for each in calibrated(session.recording, span, kind, model)["0.05"]:
            nearest = np.abs(times - each.time).argmin()
            near = abs(times[nearest] - each.time) < 2 * _NEAR_S and np.isfinite(scores[nearest])
            if near and each.evidence["arm"] in ARMS.values():
                sides.append((each.evidence["arm"] == ARMS["L"]) == (scores[nearest] > 0))
    ours, lab, clear = np.transpose(rows)
    same = (np.sign(ours) == np.sign(lab))[clear == 1]
    counts = (f"{sum(each)} of {len(each)}" for each in (same.tolist(), sides))
    return [kind, len(rows), float(np.corrcoef(ours, lab)[0, 1]), *counts]


def peer_classifier(session: Session) -> Any:
    """On a grid over the maze, with the same three modes, random walk and training trials."""
    starts = np.concatenate([np.arange(low, high, _SLICE_S) for low, high in session.training])
    points = session.recording.truth_at(starts + _SLICE_S / 2, 5.0)
    kept = np.isfinite(points[:, 0])
    walk, same, anywhere = (
        peer.RandomWalk(movement_var=VARIANCE_CM2),
        peer.Identity(),
        peer.Uniform(),
    )
    classifier = peer.SortedSpikesClassifier(
        environments=peer.Environment(place_bin_size=5.0),
        continuous_transition_types=[
            [same, walk, anywhere],
            [same, walk, anywhere],
            [anywhere] * 3,
        ],
        discrete_transition_type=peer.DiagonalDiscrete(0.98),
    )
    classifier.fit(points[kept], counts_in(session, starts[kept], _SLICE_S))
    for key, fields in classifier.place_fields_.items():
        classifier.place_fields_[key] = fields * STEP_S / _SLICE_S + 0.01 * STEP_S
    return classifier


def counts_in(session: Session, starts: Array, seconds: float) -> Array:
    times = session.recording.spikes.times
    bounds = zip(times.searchsorted(starts), times.searchsorted(starts + seconds), strict=True)
    cells = session.cells.max() + 1
    return np.array(
        [np.bincount(session.cells[a:b], minlength=cells) for a, b in bounds], np.float32
    )


def peer_rows(session: Session, model: Path) -> Iterator[list[Any]]:
    classifier, pairs = peer_classifier(session), Counter[tuple[str, str]]()
    for row in api.load_model(model).find_replay(session.recording, session.after, 20).events[::4]:
        counts = counts_in(session, np.arange(row["start_s"], row["end_s"] - 1e-6, STEP_S), STEP_S)
        posterior = classifier.predict(counts).acausal_posterior
        pairs[row["dynamics"], class_of(posterior.sum(["x_position", "y_position"]).values)] += 1
    for ours in CLASSES:
        yield [ours, *(pairs[ours, theirs] for theirs in CLASSES)]


CLASSES = (
    MODES[0],
    "stationary-continuous",
    MODES[1],
    "fragmented-continuous",
    MODES[2],
    "unclassified",
)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        cases = trained_sessions(Path(scratch))
        header = [
            "Events",
            "Pass: correlation, line fit",
            "False positives: each, shifted and relabelled",
        ]
        print_table(
            ["Decoder", *header, "Seconds", "Times real time"], (timed_row(*case) for case in cases)
        )
        header = ["Planted events found", "Correlation passes", "Line fit passes", "Right arm"]
        print_table(
            ["Decoder", *header, "Right direction", "Continuous"],
            (planted_row(*case) for case in cases),
        )
        header = [
            "Events that the lab scored",
            "r with its score",
            "Same side, where it is significant",
        ]
        print_table(
            ["Decoder", *header, "Same side, of live triggers"], (lab_row(*case) for case in cases)
        )
        print_table(["Ours, against the peer's", *CLASSES], peer_rows(*cases[0][1:]))


if __name__ == "__main__":
    main()
