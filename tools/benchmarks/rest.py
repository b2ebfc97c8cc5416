"""Real rest with replay planted in it, or its content destroyed, by code that the test lacks."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import find_objects, gaussian_filter1d, label

from placeloop.core.messages import Array, Spikes
from placeloop.recordings.recording import Recording
from placeloop.spaces import Track, build_space
from tools.benchmarks.common import DATA, shared_recording

Span = tuple[float, float]
Planted = tuple[float, int, str, str]
ARMS = {"L": "1-5", "R": "1-9"}
PLANTED_S, HIT_S = 0.12, 0.16
_APART_S, _RUNNING_CM_S, _PEERS = 0.7, 10.0, 6


def bursts_in(spikes: Spikes, span: Span) -> Array:
    """Rows of start and end: a smoothed rate above its mean, that peaks 3 SD above it."""
    edges = np.arange(*span, 0.001)
    rate = gaussian_filter1d(np.histogram(spikes.times, edges)[0].astype(float), 10)
    rate = (rate - rate.mean()) / rate.std()
    parts = [part for (part,) in find_objects(label(rate > 0)[0]) if rate[part].max() > 3]
    return edges[np.array([(part.start, part.stop) for part in parts])]


def share_hit(times: Array, bursts: Array) -> float:
    return float(
        (times.searchsorted(bursts[:, 1] + 0.03) > times.searchsorted(bursts[:, 0])).mean()
    )


@dataclass
class Session:
    """The T-maze. The last two trials of each side are kept out of training."""

    name: str

    def __post_init__(self) -> None:
        self.recording = shared_recording(self.name)
        with np.load(DATA / "recordings" / f"{self.name}.npz") as file:
            self.facts = {key: file[key] for key in file if not key.startswith("spike")}
        sides, trials = self.facts["trial_sides"], self.facts["trial_epochs"]
        kept = {int(row) for side in ARMS for row in np.flatnonzero(sides == side)[-2:]}
        self.training = [tuple(trials[row]) for row in range(len(trials)) if row not in kept]
        self.held_out = [(ARMS[sides[row]], tuple(trials[row])) for row in sorted(kept)]
        self.before, self.after = map(tuple, self.facts["rest_epochs"].tolist())
        spikes = self.recording.spikes
        self.cells = np.unique(spikes.groups * 10_000 + spikes.units, return_inverse=True)[1]
        self._rows = [np.flatnonzero(self.cells == cell) for cell in range(self.cells.max() + 1)]
        assert self.recording.space
        space = build_space(self.recording.space)
        assert isinstance(space, Track)
        self.space = space

    def with_spikes(self, spikes: Spikes) -> Recording:
        return replace(self.recording, spikes=spikes.in_order())

    def planted(self, span: Span, sizes: list[int], seed: int) -> tuple[Recording, list[Planted]]:
        """Each event's start, spikes, arm and direction. None begins in the first two minutes."""
        random, spikes = np.random.default_rng(seed), self.recording.spikes
        bursts, events, added = bursts_in(spikes, span), list[Planted](), [spikes]
        runs = [(arm, self._on_arm(trial)) for arm, trial in self.held_out]
        start = span[0] + 120
        while (start := start + 0.137) < span[1] - 1:
            if (
                (bursts[:, 0] < start + PLANTED_S + _APART_S) & (bursts[:, 1] > start - _APART_S)
            ).any():
                continue
            (arm, run), size = runs[random.integers(len(runs))], sizes[len(events) % len(sizes)]
            rows = np.sort(random.choice(len(run), size, replace=len(run) < size))
            step = random.choice([1, -1])
            times = start + np.sort(random.uniform(0, PLANTED_S, size))
            some = run[rows[::step]]
            added.append(Spikes(times, some.groups, some.marks, some.units, some.widths))
            events.append((start, size, arm, "forward" if step > 0 else "reverse"))
            start += 1.5
        return self.with_spikes(Spikes.join(added)), events

    def relabelled(self, span: Span, seed: int) -> Recording:
        """In and around each burst, cells swap identities with others of similar running rate."""
        random, spikes = np.random.default_rng(seed), self.recording.spikes
        running = np.isfinite(self._running(spikes.times))
        order = np.argsort(np.bincount(self.cells[running], minlength=len(self._rows)))
        peers = np.array_split(order, len(order) // _PEERS)
        cells, bursts = self.cells.copy(), bursts_in(spikes, span)
        cuts = spikes.times.searchsorted([span[0], *(bursts[1:, 0] + bursts[:-1, 1]) / 2, span[1]])
        for first, last in pairwise(cuts):
            swap = np.arange(len(order))
            for group in peers:
                swap[group] = random.permutation(group)
            cells[first:last] = swap[cells[first:last]]
        changed = cells != self.cells
        new = self._fired_by(cells[changed], spikes.times[changed], random)
        return self.with_spikes(Spikes.join([spikes[~changed], new]))

    def shifted(self, seed: int) -> Recording:
        """A task in which each cell fires as its own map would, once rotated along the track."""
        random, spikes, count = (
            np.random.default_rng(seed),
            self.recording.spikes,
            len(self.space.centers),
        )
        times = np.concatenate([np.arange(low, high, 0.01) for low, high in self.training])
        bins = self._running(times, 5.0)
        times, bins = times[np.isfinite(bins)], bins[np.isfinite(bins)].astype(int)
        own = self._running(spikes.times, 5.0)
        slices = gaussian_filter1d(np.bincount(bins, minlength=count).astype(float), 2) + 1
        batches = [spikes[np.isnan(own)]]
        for cell, rows in enumerate(self._rows):
            fired = np.bincount(own[rows][np.isfinite(own[rows])].astype(int), minlength=count)
            rates = np.roll(
                gaussian_filter1d(fired.astype(float), 2) / slices, random.integers(count)
            )
            at = np.repeat(times, random.poisson(rates[bins]))
            batches.append(
                self._fired_by(
                    np.full(len(at), cell), at + random.uniform(0, 0.01, len(at)), random
                )
            )
        return self.with_spikes(Spikes.join(batches))

    def _fired_by(self, cells: Array, times: Array, random: np.random.Generator) -> Spikes:
        """Each has the group, the unit and the marks of one of that cell's own spikes."""
        some = self.recording.spikes[
            np.array([random.choice(self._rows[cell]) for cell in cells], int)
        ]
        return Spikes(times, some.groups, some.marks, some.units, some.widths)

    def _running(self, times: Array, least_cm_s: float = _RUNNING_CM_S) -> Array:
        """The bin at each time that is one of running in training, and otherwise NaN."""
        points = self.recording.truth_at(times, least_cm_s)
        known = np.isfinite(points[:, 0]) & (np.ravel(self.training).searchsorted(times) % 2 == 1)
        bins = np.full(len(times), np.nan)
        bins[known] = self.space.locate(points[known])
        return np.where(bins < 0, np.nan, bins)

    def _on_arm(self, trial: Span) -> Spikes:
        """Those fired while running, after the animal last left the stem."""
        spikes = self.recording.spikes.between(*trial)
        points = self.recording.truth_at(spikes.times, _RUNNING_CM_S)
        spikes, points = spikes[np.isfinite(points[:, 0])], points[np.isfinite(points[:, 0])]
        edges = self.space.edge_of_bin[self.space.locate(points)]
        other_side = (edges == 0) | ((edges > 4) != (edges[-1] > 4))
        return spikes[np.flatnonzero(other_side)[-1] + 1 :]
