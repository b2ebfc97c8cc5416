"""Analyses that change the input: its window, its number of neurons, or one neuron at a time."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from placeloop.for_training import InputError, Study, palette, panels, revised
from placeloop_training.analyses.figures import Table, plot_errors

_WINDOWS_S = [0.2, 0.6, 1.0, 1.4, 2.0, 2.8, 4.0]
_SHARES = [0.1, 0.25, 0.5, 0.75, 1.0]
_DRAWS = 3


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
    """Silence each unit in the test data, without retraining. The costliest comes first."""
    units, owners = study.units()
    fitted = list(study.fitted())

    def mean_error(trial: Study) -> float:
        results = [trial.score(assembly, span) for assembly, span in fitted]
        return study.summary(results)["mean_error_cm"]

    intact, seconds, table = mean_error(study), np.diff(study.recording.span())[0], []
    for row, (group, unit) in enumerate(units.tolist()):
        error = mean_error(study.with_spikes(owners != row))
        rate_hz = (owners == row).sum() / seconds
        errors = {"mean_error_cm": error, "increase_cm": error - intact}
        table.append({"group": group, "unit": unit, "rate_hz": rate_hz, **errors})
    table.sort(key=lambda row: -row["increase_cm"])
    figure, (ranked, by_rate) = panels(2)
    increases, label = [row["increase_cm"] for row in table], "Rise in mean error (cm)"
    ranked.bar(range(1, len(table) + 1), increases, color=palette.BLUE)
    ranked.set(xlabel="Neuron, by rank", ylabel=label)
    by_rate.plot(
        [row["rate_hz"] for row in table], increases, "o", color=palette.BLUE, markersize=4
    )
    by_rate.set(xlabel="Mean firing rate (Hz)", ylabel=label, xscale="log")
    return table, figure
