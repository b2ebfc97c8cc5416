"""A rest session after the maze, as hard to read as real ones are."""

import numpy as np

from placeloop.core.messages import Array, Spikes
from placeloop.simulator.behaviour import Maze
from placeloop.simulator.brain import Cell, Ripple, field_of, replay_path

_QUIETER = 0.25  # than on the maze, between bursts
_REPLAY_SHARE = 0.2
_DISTANT = 0.3  # how much of a distant cell's firing is detected in a burst
_INTERNEURON_SHARE, _STRAY_SHARE = 0.15, 0.15  # of a burst's spikes, and of a replay's
_GOES_ON = 0.35  # the chance that a pyramidal cell adds another spike, smaller, 4 to 8 ms later
_BURST_SPIKES = (20, 28)  # beside the background, however many tetrodes there are


def rest(
    maze: Maze,
    cells: list[tuple[int, Cell]],
    span: tuple[float, float],
    random: np.random.Generator,
) -> tuple[Spikes, list[Ripple]]:
    """`cells` have their groups. Some are far more excitable than others, whatever is replayed."""
    pyramidal = np.array([cell.peak_hz > 0 for _, cell in cells])
    excitability = random.lognormal(0, 0.8, len(cells)) * [cell.peak_hz for _, cell in cells]
    excitability *= [_DISTANT if cell.unit < 0 else 1 for _, cell in cells]
    floors_hz = _QUIETER * np.array([cell.floor_hz for _, cell in cells])
    fired = [np.repeat(np.arange(len(cells)), random.poisson(floors_hz * (span[1] - span[0])))]
    times, ripples, start = [random.uniform(*span, len(fired[0]))], list[Ripple](), span[0]
    while (start := start + 0.5 + random.exponential(1.5)) < span[1] - 0.5:
        seconds = random.uniform(0.08, 0.15)
        arm, path = (
            replay_path(maze, seconds, random) if random.random() < _REPLAY_SHARE else ("", None)
        )
        ripples.append(Ripple(start, start + seconds, arm, path))
        shares = random.random(
            round(random.uniform(*_BURST_SPIKES) * (1 - _GOES_ON * (1 - _INTERNEURON_SHARE)))
        )
        chances = np.tile(excitability / excitability.sum(), (len(shares), 1))
        if path is not None:
            places = path[(shares * len(path)).astype(int)]
            tuned = (
                np.transpose([field_of(cell, places) for _, cell in cells]) * excitability + 1e-12
            )
            chances = (
                _STRAY_SHARE * chances + (1 - _STRAY_SHARE) * tuned / tuned.sum(axis=1)[:, None]
            )
        chances = (1 - _INTERNEURON_SHARE) * chances + _INTERNEURON_SHARE * ~pyramidal / (
            ~pyramidal
        ).sum()
        fired.append((chances.cumsum(axis=1) > random.random((len(shares), 1))).argmax(axis=1))
        times.append(start + seconds * shares)
    which, at, sizes = _in_bursts(np.concatenate(fired), np.concatenate(times), pyramidal, random)
    groups, marks, units, widths = map(
        np.array,
        zip(
            *((group, cell.amplitudes, cell.unit, cell.spike_width_s) for group, cell in cells),
            strict=True,
        ),
    )
    spikes = Spikes.of(
        at, groups[which], sizes[:, None] * marks[which], units[which], widths[which]
    )
    return spikes.in_order().between(*span), ripples


def _in_bursts(
    cells: Array, times: Array, pyramidal: Array, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Each spike's cell, time and relative size, with the complex spikes that follow some."""
    counts = np.where(pyramidal[cells], random.geometric(1 - _GOES_ON, len(cells)), 1)
    ranks = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    intervals = np.repeat(random.uniform(0.004, 0.008, len(cells)), counts)
    sizes = 0.85**ranks * random.normal(1, 0.08, len(ranks))
    return np.repeat(cells, counts), np.repeat(times, counts) + ranks * intervals, sizes
