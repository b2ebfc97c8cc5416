"""Classifying cells: the GLM against statsmodels and on null cells, and the CNN's accuracy."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import statsmodels.api as sm

from placeloop.signal.settings import ThetaConfig
from placeloop.simulator.simulation import simulate
from placeloop.spaces import build_space
from placeloop_training.cells.augmentation import balanced, fire
from placeloop_training.cells.covariates import STEP_S, Covariates, covariates_of
from placeloop_training.cells.experiments import Experiments
from placeloop_training.cells.glm import Cell
from placeloop_training.cells.networks import KINDS
from placeloop_training.cells.splines import place_basis
from tools.benchmarks.common import print_table, run_command, shared_recording

NULL_CELLS = 3000


def session(maze: str) -> Covariates:
    recording = simulate(maze, 1, 900, seed=7)
    assert recording.space is not None
    return covariates_of(recording, build_space(recording.space), ThetaConfig())


def against_statsmodels(covariates: Covariates) -> tuple[float, float]:
    """The place model of five cells: the largest difference in rate (Hz), and the speed-up."""
    basis, random = place_basis(covariates.space), np.random.default_rng(0)
    design, differences, seconds = basis[covariates.bins], [], np.zeros(2)
    for model in balanced(covariates, 5, 2, random):
        counts, began = (
            random.poisson(model.step_rates_hz(covariates) * STEP_S),
            time.perf_counter(),
        )
        fit, middle = Cell(covariates, basis, counts).fit(1)[0], time.perf_counter()
        reference = sm.GLM(counts, design, sm.families.Poisson()).fit()
        if reference.converged:  # on a perfect predictor it may not
            seconds += middle - began, time.perf_counter() - middle
            differences.append(np.abs(fit.step_rates_hz(covariates) - reference.mu / STEP_S).max())
    return float(max(differences)), float(seconds[1] / seconds[0])


def simulated() -> Iterator[list[Any]]:
    for maze in ("w-track", "open-field"):
        covariates, random = session(maze), np.random.default_rng(1)
        basis = place_basis(covariates.space)
        null = (
            random.poisson(each.step_rates_hz(covariates) * STEP_S)
            for each in balanced(covariates, NULL_CELLS, 1, random)
        )
        passed = np.mean([Cell(covariates, basis, counts).classify().level > 0 for counts in null])
        models = list(balanced(covariates, 5, 5, random))
        trial = Experiments(covariates, fire(covariates, models, random)[0], models, seed=0)
        kinds = KINDS if maze == "w-track" else KINDS[:1]
        accuracies = [
            "; ".join(f"{kind} {trial.simulated_accuracy(classes, kind):.1%}" for kind in kinds)
            for classes in (2, 5)
        ]
        yield [maze, *against_statsmodels(covariates), f"{passed:.2%}", *accuracies]


def real() -> Iterator[list[Any]]:
    for name in ("w-track-day3-run2", "w-track-day3-run4"):
        with tempfile.TemporaryDirectory() as folder:
            result = json.loads(
                run_command(
                    "classify", shared_recording(name).path, "--out", Path(folder), "--json"
                )[0]
            )
        classes, agreement = (
            ", ".join(map(str, result["classes"].values())),
            result["cnn_agreement_with_glm"],
        )
        yield [
            name,
            classes,
            f"{agreement:.0%}",
            result["glm_ms_per_cell"],
            result["cnn_ms_per_cell"],
        ]


if __name__ == "__main__":
    header = [
        "Simulated",
        "From statsmodels (Hz)",
        "Times faster",
        "Null cells passed",
        "Two classes",
        "Five classes",
    ]
    print_table(header, simulated())
    print_table(
        ["Real", "Cells of class 0 to 3", "CNN agrees", "GLM (ms a cell)", "CNN (ms a cell)"],
        real(),
    )
