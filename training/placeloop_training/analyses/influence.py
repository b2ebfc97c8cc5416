"""What a CNN relies on: the rise in its error when part of its input is shuffled.

influence = (error with the part shuffled - error) / error (Frey et al. 2021, eLife 10:e66551).
A part is shuffled by taking it from another stretch of the test fold, which keeps its own
statistics and breaks its tie to behaviour. `shifted_max` is the greatest influence when the same
outputs are scored against behaviour shifted in time.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from placeloop.for_training import (
    Array,
    CnnSettings,
    InputError,
    Study,
    counted,
    palette,
    time_shifts,
    true_targets,
    wrapped,
)
from placeloop_training.analyses.figures import Table, plot_chance

_STRETCHES, _SCORED_FRAMES, _BATCH = 24, 96, 8
_STEPS_BACK, _WINDOWS = 64, 96
Part = tuple[str, float, float | None]  # its kind, and one or two places on that axis


def influence(study: Study) -> tuple[Table, Figure]:
    if not isinstance(study.config.decoders[0], CnnSettings):
        raise InputError("influence maps are of wavelet frames; give --decoder cnn.")
    found: dict[tuple[str, Part], list[Array]] = {}
    for fold in counted(study.tested, "Folds"):
        for target, part, value in _fold_influences(study, fold):
            found.setdefault((target, part), []).append(value)
    table = [
        {"target": target, "shuffled": kind, "at": at, "and": other}
        | {"influence": true, "shifted_max": max(shifted)}
        for (target, (kind, at, other)), values in found.items()
        for true, *shifted in [np.mean(values, axis=0).tolist()]
    ]
    return table, _draw(table)


class _Stretches:
    """Runs of test frames, of which the last `scored` outputs count."""

    def __init__(self, study: Study, trainer: Any, rows: Array, count: int, scored: int) -> None:
        examples, trunk = trainer.examples, trainer.model.trunk
        length = trunk.reach + (scored - 1) * (trainer.settings.preset != "paper")
        if len(rows) < 2 * length:
            raise InputError(f"{study.recording.path}: the test fold is too short; lower --folds.")
        firsts = np.linspace(rows[0], rows[-1] + 1 - length, count).astype(int)
        steps = trunk.steps(length)[-scored:]
        times = (examples.frames.times[firsts[:, None] + steps] - study.scoring.lag_s).ravel()
        counted = np.isfinite(
            study.recording.position_at(times, study.scoring.min_speed_cm_s)[:, :1]
        )
        true = true_targets(study.recording, trainer.settings, times)
        self._true = {name: np.where(counted, each, np.nan) for name, each in true.items()}
        self._trainer, self._steps = trainer, len(steps)
        self._scores = examples.inputs.scores(examples.frames.read(firsts, length))
        self._intact = self._errors(self._scores)

    def shuffle(self, *where: Any) -> Iterator[tuple[str, Array]]:
        """Each target's influence. `where` indexes (time, channel, band)."""
        part = (slice(None), *where)
        kept = self._scores[part].copy()
        self._scores[part] = kept[np.random.default_rng(0).permutation(len(kept))]
        for name, error in self._errors(self._scores).items():
            yield name, error / self._intact[name] - 1
        self._scores[part] = kept

    def _errors(self, scores: Array) -> dict[str, Array]:
        """Against the true values, and then against each shift of them."""
        batches = np.split(scores, len(scores) // _BATCH)
        outputs = [self._trainer.predict(each).numpy()[:, -self._steps :] for each in batches]
        inputs, errors = self._trainer.examples.inputs, {}
        decoded = inputs.split(np.concatenate(outputs).reshape(-1, outputs[0].shape[-1]))
        for target in inputs.targets:
            values = decoded[target.name]
            true = self._true[target.name][:, : values.shape[1]]
            if (known := np.isfinite(true).all(axis=1)).any():
                shifts = [0, *time_shifts(known.sum())]
                misses = values[known] - [np.roll(true[known], each, axis=0) for each in shifts]
                misses = wrapped(misses) if target.circular else misses
                errors[target.name] = np.linalg.norm(misses, axis=2).mean(axis=1)
        return errors


def _fold_influences(study: Study, fold: int) -> Iterator[tuple[str, Part, Array]]:
    trainer, testing = study.trainer(fold)
    trainer.train(None)
    frames, everything = trainer.examples.frames, slice(None)
    rows = np.arange(*frames.times.searchsorted((testing[0] + study.scoring.warmup_s, testing[1])))
    bands = list(enumerate(frames.bank.frequencies_hz.tolist()))
    parts: dict[Part, tuple[Any, ...]] = {
        **{("band_hz", hz, None): (everything, everything, band) for band, hz in bands},
        **{
            ("channel", channel, None): (everything, row)
            for row, channel in enumerate(frames.bank.channels)
        },
        **{
            ("bands_hz", high_hz, low_hz): (everything, everything, [high, low])
            for (high, high_hz), (low, low_hz) in combinations(bands, 2)
        },
    }
    stretches = _Stretches(study, trainer, rows, _STRETCHES, _SCORED_FRAMES)
    for part, where in counted(parts.items(), "Shuffling"):
        yield from ((name, part, value) for name, value in stretches.shuffle(*where))
    del stretches
    windows = _Stretches(study, trainer, rows, _WINDOWS, 1)
    for back in range(_STEPS_BACK):
        part = ("time_s", -back * frames.bank.step_s, None)
        yield from ((name, part, value) for name, value in windows.shuffle(-1 - back))


def _draw(table: Table) -> Figure:
    targets = list(dict.fromkeys(row["target"] for row in table))
    figure = Figure(figsize=(15, 0.5 + 3 * len(targets)), layout="constrained")
    labels = {"band_hz": "Band (Hz)", "channel": "Channel", "time_s": "Time from the estimate (s)"}
    for target, panels in zip(
        targets, figure.subplots(len(targets), 4, squeeze=False), strict=True
    ):
        rows = [row for row in table if row["target"] == target]
        for axes, (kind, label) in zip(panels, labels.items(), strict=False):
            places, values, highest = (
                [row[key] for row in rows if row["shuffled"] == kind]
                for key in ("at", "influence", "shifted_max")
            )
            axes.plot(places, values, "o" if kind == "channel" else "o-", color=palette.BLUE, ms=3)
            plot_chance(axes, places, highest)
            axes.axhline(0, color="0.7", linewidth=0.8)
            axes.set(xlabel=label, xscale="log" if kind == "band_hz" else "linear")
            axes.spines[["top", "right"]].set_visible(False)
        panels[0].set_ylabel(f"Influence on {target}", parse_math=False)
        panels[0].legend(frameon=False)
        _draw_pairs(figure, panels[3], [row for row in rows if row["shuffled"].startswith("band")])
    return figure


def _draw_pairs(figure: Figure, axes: Any, rows: Table) -> None:
    bands = sorted({row["at"] for row in rows})
    grid = np.zeros((len(bands), len(bands)))
    for row in rows:
        first, second = bands.index(row["at"]), bands.index(row["and"] or row["at"])
        grid[first, second] = grid[second, first] = row["influence"]
    edges = np.append(bands, bands[-1] * 2**0.5) / 2**0.25
    figure.colorbar(axes.pcolormesh(edges, edges, grid), label="Influence of the pair")
    axes.set(xscale="log", yscale="log", xlabel="Band (Hz)", ylabel="Band (Hz)")
