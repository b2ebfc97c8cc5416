"""Analyses that change the input: its window, its number of neurons, or one neuron at a time."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from placeloop.for_training import (
    Array,
    FoldResult,
    InputError,
    Space,
    Study,
    counted,
    errors_cm,
    palette,
    panels,
    revised,
    time_shifts,
)
from placeloop_training.analyses.figures import Table, plot_chance, plot_errors

_WINDOWS_S = [0.2, 0.6, 1.0, 1.4, 2.0, 2.8, 4.0]
_SHARES = [0.1, 0.25, 0.5, 0.75, 1.0]
_DRAWS = 3
_MOST_NAMES = 35  # that fit under one panel


def window(study: Study) -> tuple[Table, Figure]:
    """Retrain for each window length in seconds, and score against the window's centre."""
    decoder, trials, windows = study.config.decoders[0], [], study.values or _WINDOWS_S
    if getattr(decoder, "window_ms", None) is None:
        raise InputError(f'"{decoder.kind}" has no window; scan lstm, bayes or bayes-memory.')
    for seconds in windows:
        changes: dict[str, object] = {"window_ms": round(seconds * 1000)}
        if hasattr(decoder, "lags_s"):
            changes.update(lags_s=[seconds / 2], lag_s=seconds / 2)
        config = study.config.model_copy(
            update={"decoders": [revised(decoder, changes, "--values")]}
        )
        trials.append(
            replace(study, config=config, scoring=replace(study.scoring, lag_s=seconds / 2))
        )
    table = [
        {"window_s": seconds, **errors}
        for seconds, errors in zip(windows, study.errors_of(trials), strict=True)
    ]
    figure, (axes,) = panels(1)
    plot_errors(axes, table, "window_s", "Window (s)")
    return table, figure


def neurons(study: Study) -> tuple[Table, Figure]:
    """Retrain on seeded random subsets of the units, three of each size."""
    units, owners = study.units()
    sizes = study.values or [max(round(share * len(units)), 1) for share in _SHARES]
    if not all(size % 1 == 0 and 1 <= size <= len(units) for size in sizes):
        raise InputError(f"--values must be whole numbers of units, from 1 to {len(units)}.")
    random = np.random.default_rng(0)
    draws = [
        (size, draw)
        for size in sorted(set(map(int, sizes)))
        for draw in range(1 if size == len(units) else _DRAWS)
    ]
    trials = [
        study.with_spikes(np.isin(owners, random.choice(len(units), size, replace=False)))
        for size, _ in draws
    ]
    table = [
        {"neurons": size, "draw": draw, **errors}
        for (size, draw), errors in zip(draws, study.errors_of(trials), strict=True)
    ]
    figure, (axes,) = panels(1)
    plot_errors(axes, table, "neurons", "Neurons")
    return table, figure


def knockout(study: Study) -> tuple[Table, Figure]:
    """Silence each unit in the test data, without retraining. The costliest comes first.

    Losing a unit moves the estimates even if it codes nothing. So `shifted_max_cm` is the greatest
    rise when the same estimates are scored against the path shifted in time.
    """
    units, owners = study.units()
    fitted = list(study.fitted())

    def mean_errors(trial: Study) -> Array:
        """Against the true path, and then against each shifted one."""
        results = [trial.score(assembly, span) for assembly, span in fitted]
        shifted = np.hstack([_shifted_errors(study.space_of(each), each) for each in results])
        return np.append(study.summary(results)["mean_error_cm"], shifted.mean(axis=1))

    spans, times = (
        np.ravel(study.recording.within(*study.recording.span())),
        study.recording.spikes.times,
    )
    intact, is_used, table = mean_errors(study), spans.searchsorted(times, "right") % 2 == 1, []
    for row, (group, unit) in enumerate(counted(units.tolist(), "Units")):
        errors = mean_errors(study.with_spikes(owners != row))
        rise, *shifted = (errors - intact).tolist()
        figures = {"mean_error_cm": errors[0], "increase_cm": rise, "shifted_max_cm": max(shifted)}
        rate_hz = (owners[is_used] == row).sum() / np.diff(spans)[::2].sum()
        table.append({"group": group, "unit": unit, "rate_hz": rate_hz, **figures})
    table.sort(key=lambda row: -row["increase_cm"])
    figure, (ranked, by_rate) = panels(2)
    increases, label = [row["increase_cm"] for row in table], "Rise in mean error (cm)"
    ranks = range(1, len(table) + 1)
    ranked.bar(ranks, increases, color=palette.BLUE)
    plot_chance(ranked, ranks, [row["shifted_max_cm"] for row in table])
    named = slice(None, None, math.ceil(len(table) / _MOST_NAMES))
    names = [f"{row['group']}:{row['unit']}" for row in table]
    ranked.set_xticks(ranks[named], names[named], rotation=90, fontsize="x-small")
    ranked.set(xlabel="Group:unit, the costliest first", ylabel=label)
    ranked.legend(frameon=False)
    by_rate.plot(
        [row["rate_hz"] for row in table], increases, "o", color=palette.BLUE, markersize=4
    )
    by_rate.set(xlabel="Mean firing rate (Hz)", ylabel=label, xscale="log")
    return table, figure


def _shifted_errors(space: Space, result: FoldResult) -> Array:
    """As (shifts, scored estimates)."""
    scored = np.isfinite(result.errors_cm)
    decoded, truth = result.positions[scored], result.truth[scored]
    return np.array(
        [
            errors_cm(space, decoded, np.roll(truth, each, axis=0))
            for each in time_shifts(len(truth))
        ]
    )
