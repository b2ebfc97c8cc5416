"""Whether `init` finds each real recording's maze, from all of its path and from the first minutes.

A space that a file states is ignored. The truths are from the data's descriptions, and
model-labelled from plots of the paths where those say nothing.
"""

import time

import numpy as np

from placeloop.core.messages import Array
from placeloop.spaces import Track, build_space
from placeloop.spaces.fitting import fit_space
from placeloop.spaces.settings import SpaceConfig
from placeloop.spaces.tracking import Movement
from tools.benchmarks.common import DATA, print_table, shared_recording

RUNNING_CM_S, NEAR_CM, MINUTES = 10.0, 15.0, (1, 2, 5)
FORK, T_MAZE = "3 ends, 1 junction", "t-maze-R042-day3"
RATS = ("R2192", "R2198", "R2217", "R2336")
TRUTHS = {
    **{f"w-track-day{day}-run{run}": FORK for day in (3, 8) for run in (2, 4, 6)},
    "ca1-lfp": FORK,
    f"{T_MAZE}, trials": FORK,
    T_MAZE: FORK,
    **dict.fromkeys(("shanks-ec013-626", "shortened-track-gor01-a", "linear-achilles"), "line"),
    **dict.fromkeys(("calcium-linear-track", *(f"z-track-{rat}" for rat in RATS)), "line"),
    **{f"open-field-{rat}": "field" for rat in RATS},
    **dict.fromkeys(("cylinder-wilson-1", "tetrodes-m851", "tetrodes-r1838"), "field"),
}


def topology(space: SpaceConfig) -> str:
    if space.kind != "graph":
        return {"open-field": "field", "linear": "line", "circular": "loop"}[space.kind]
    degrees = np.bincount(np.ravel(space.edge_list))
    counts = {
        "end": sum(degrees == 1),
        "junction": sum(degrees > 2),
        "loop": len(space.edge_list) + 1 - len(degrees),
    }
    return ", ".join(
        f"{count} {word}{'s' * int(count > 1)}" for word, count in counts.items() if count
    )


def path_of(name: str) -> tuple[Array, Array]:
    recording = shared_recording(name.removesuffix(", trials"))
    times, kept = recording.position_times, recording.tracked
    if name.endswith("trials"):
        starts, ends = np.load(DATA / "recordings" / f"{T_MAZE}.npz")["trial_epochs"].T
        kept &= ((starts <= times[:, None]) & (times[:, None] <= ends)).any(axis=1)
    return times[kept], recording.position[kept]


def share_near(space: SpaceConfig, points: Array) -> float:
    if isinstance(built := build_space(space), Track):
        return float(np.mean(built.offsets(points, np.zeros_like(points))[0] <= NEAR_CM))
    return float(np.mean(built.locate(points) >= 0))


def row(name: str) -> list[object]:
    times, points = path_of(name)
    running = Movement(times, points).at(times).speeds >= RUNNING_CM_S
    began = time.perf_counter()
    space = fit_space(times, points)
    seconds = time.perf_counter() - began
    # Tracked time from the first running, so that the pauses between trials do not count.
    clock = np.diff(times, prepend=times[0]).clip(max=1).cumsum()
    clock -= clock[running.argmax()]
    early = [(clock >= 0) & (clock < 60 * minutes) for minutes in MINUTES]
    found = [topology(fit_space(times[each], points[each])) for each in early]
    verdicts = ["right" if each == TRUTHS[name] else each for each in (topology(space), *found)]
    near = f"{share_near(space, points[running]):.1%}"
    nodes = len(space.nodes_cm or ()) or ""
    return [name, TRUTHS[name], verdicts[0], nodes, near, f"{seconds:.1f}", *verdicts[1:]]


if __name__ == "__main__":
    header = ["Recording", "Truth", "Found", "Nodes", "Running within 15 cm, or in the field"]
    print_table([*header, "Seconds", *(f"First {each} min" for each in MINUTES)], map(row, TRUTHS))
