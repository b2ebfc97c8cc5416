"""`placeloop sweep`: every cell of a plan, as rows of one table."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.errors import InputError, needs_extra
from placeloop.core.settings import validate
from placeloop.core.toml_files import load_toml
from placeloop.offline.sweeps.cells import Cell
from placeloop.offline.sweeps.plan import Entry, Plan, Range, Source
from placeloop.offline.workers import Workers

_TRIALS_AT_ONCE = 4  # fixed, so that a search does not depend on the number of workers
Row = dict[str, Any]


def sweep(path: Path, out: Path, workers: Workers) -> tuple[Plan, list[Row]]:
    plan = validate(Plan, load_toml(path.resolve()), path)
    if not (out / "cells").is_dir() and out.exists() and (out.is_file() or any(out.iterdir())):
        raise InputError(f"{out}: exists and is not a sweep's; choose another --out.")
    points = [
        (source, entry, point)
        for source in plan.recordings
        for entry in plan.decoders
        for point in entry.points()
    ]
    for source, entry, point in points:  # a mistake should show before hours are spent
        ends = {
            key: each.low if isinstance(each, Range) else each[0]
            for key, each in entry.search.items()
        }
        Cell.of(plan, source, entry.kind, {**entry.settings, **point, **ends}, 0).job()
    cells = [
        Cell.of(plan, source, entry.kind, {**entry.settings, **point}, fold)
        for source, entry, point in points
        if not entry.search
        for fold in range(plan.folds)
    ]
    rows = _rows(cells, "grid", workers)
    for source, entry, point in points:
        rows += _search(plan, source, entry, point, workers) if entry.search else []
    return plan, rows


def _rows(cells: list[Cell], stage: str, workers: Workers) -> list[Row]:
    results = workers.do([cell.job() for cell in cells])
    return [
        {
            "recording": cell.source.path.name,
            "decoder": cell.kind,
            "stage": stage,
            "settings": _described(cell.settings),
            "fold": cell.fold,
            **result,
        }
        for cell, result in zip(cells, results, strict=True)
    ]


def _described(settings: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} = {each:.6g}" if isinstance(each, float) else f"{key} = {each}"
        for key, each in settings.items()
    )


def _search(
    plan: Plan, source: Source, entry: Entry, point: dict[str, Any], workers: Workers
) -> list[Row]:
    """Trials are scored without the last fold. The best is then tested on that fold alone."""
    try:
        import optuna
    except ImportError as error:
        raise InputError(f"for a search, placeloop needs Optuna; {needs_extra('train')}") from error
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=plan.seed, n_startup_trials=8)
    )
    scored: list[tuple[float, dict[str, Any]]] = []
    rows, inner = [], plan.folds - 1
    for first in range(0, entry.trials, _TRIALS_AT_ONCE):
        trials = [study.ask() for _ in range(min(_TRIALS_AT_ONCE, entry.trials - first))]
        tried = [{**entry.settings, **point, **dict(_suggest(trial, entry))} for trial in trials]
        cells = [
            Cell.of(plan, source, entry.kind, each, fold, True)
            for each in tried
            for fold in range(inner)
        ]
        batch = _rows(cells, "search", workers)
        errors = np.reshape([row.get("mean_error_cm", np.inf) for row in batch], (-1, inner)).mean(
            axis=1
        )
        for trial, error_cm in zip(trials, errors.tolist(), strict=True):
            study.tell(trial, error_cm)
        rows += batch
        scored += zip(errors.tolist(), tried, strict=True)
    best = min(scored, key=lambda each: each[0])[1]
    return rows + _rows(
        [Cell.of(plan, source, entry.kind, best, inner)], "test of the best", workers
    )


def _suggest(trial: Any, entry: Entry) -> Iterator[tuple[str, Any]]:
    for key, values in entry.search.items():
        if not isinstance(values, Range):
            yield key, values[trial.suggest_categorical(key, range(len(values)))]
        elif isinstance(values.low + values.high, int):
            yield key, trial.suggest_int(key, values.low, values.high, log=values.log)
        else:
            yield key, trial.suggest_float(key, values.low, values.high, log=values.log)
