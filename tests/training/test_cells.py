import csv

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.interpolate import CubicHermiteSpline

from placeloop import api
from placeloop.config.detectors import ThetaConfig
from placeloop.networks.runtime import open_session
from placeloop.simulator.simulation import simulate
from placeloop.spaces import build_space
from placeloop_training.cells import experiments, glm, networks
from placeloop_training.cells.augmentation import balanced
from placeloop_training.cells.covariates import STEP_S, covariates_of
from placeloop_training.cells.series import as_series
from placeloop_training.cells.splines import cardinal, place_basis
from tests.helpers import cli, cli_json


@pytest.fixture(scope="module")
def session():
    recording = simulate("linear", 1, 400, seed=2)
    space = build_space(recording.space)
    return recording, covariates_of(recording, space, ThetaConfig()), place_basis(space)


def test_the_spline_is_hermite_with_cardinal_slopes():
    values = np.array([1.0, 4, 2, 0, 3])
    reference = CubicHermiteSpline(np.arange(5), values, [3, 0.5, -2, 0.5, 3])
    np.testing.assert_allclose(cardinal(40, 5) @ values, reference((np.arange(40) + 0.5) / 10))


def test_the_fit_is_that_of_statsmodels_at_10_ms(session):
    recording, covariates, basis = session
    counts = covariates.counts(recording.spikes.times[recording.spikes.units < 0])
    strata = np.eye(3)[covariates.strata(3)[covariates.conditions]]
    design = (strata[:, :, None] * basis[covariates.bins][:, None]).reshape(len(counts), -1)
    reference = sm.GLM(counts, design[:, design.any(axis=0)], sm.families.Poisson()).fit()
    rates = glm.fit_model(covariates, basis, covariates.tabulate(counts), 3)
    np.testing.assert_allclose(
        rates[covariates.conditions, covariates.bins] * STEP_S, reference.mu, 1e-3, 1e-3
    )


def test_a_perfect_predictor_and_a_silent_cell_stay_finite(session):
    _, covariates, basis = session
    counts = np.rint(20 * covariates.exposure_s) * (np.abs(np.arange(100) - 50) < 5)
    fit = glm.classify_cell(covariates, basis, counts)
    assert fit.level >= 1 and fit.rates_hz[:, :20].max() < 1e-3
    assert (fit.rates_hz * covariates.exposure_s).sum() == pytest.approx(counts.sum(), 1e-3)
    assert glm.classify_cell(covariates, basis, 0 * counts).level == 0


def test_classes_are_recovered_and_null_cells_pass_one_time_in_a_hundred(session):
    _, covariates, basis = session
    random = np.random.default_rng(0)
    cells, levels = balanced(covariates, 100, 5, random)
    assert (
        np.mean([glm.classify_cell(covariates, basis, each).level for each in cells] == levels)
        > 0.85
    )
    null = balanced(covariates, 1500, 1, random)[0]
    assert (
        0.002
        < np.mean([glm.classify_cell(covariates, basis, each).level > 0 for each in null])
        < 0.022
    )


def test_time_rescaling_accepts_poisson_spikes_and_rejects_bursts(session):
    _, covariates, basis = session
    times = np.sort(np.random.default_rng(1).uniform(0, 400, 3000))
    for train, fits in [(times, True), (np.sort(np.r_[times, times + 0.005]), False)]:
        fit = glm.classify_cell(covariates, basis, covariates.tabulate(covariates.counts(train)))
        assert (
            glm.goodness_of_fit(glm.rescaled_intervals(covariates, fit, train))[1] > 0.01
        ) == fits


def test_the_network_learns_exports_and_never_meets_a_test_cells_offspring(session, monkeypatch):
    _, covariates, _ = session
    monkeypatch.setattr(experiments, "SIMULATED", 1000)
    monkeypatch.setattr(experiments, "TESTED", 400)
    monkeypatch.setattr(networks, "_EPOCHS", 30)
    cells, levels = balanced(covariates, 5, 5, np.random.default_rng(3))
    fits = [
        glm.CellFit(level, [], cell / np.maximum(covariates.exposure_s, 1e-9))
        for level, cell in zip(levels, cells, strict=True)
    ]
    trial = experiments.Experiments(covariates, cells, fits, seed=0)
    assert set(trial.training_set(levels != 3, 0, 300)[1]) == {0, 1, 2, 4}
    assert trial.simulated_accuracy(5) > 0.8
    (found,) = open_session(trial.export()[0], "cpu").run(
        None, {"series": as_series(covariates, cells)}
    )
    assert (found.argmax(axis=1) == levels).sum() >= 4


def test_the_command_selects_cells_for_a_decoder(track_file, tmp_path):
    summary = cli_json("classify", track_file, "--no-network", "--out", tmp_path / "c")
    assert summary["cells"] == 32 and "not tested" in summary["theta"]
    with (tmp_path / "c/cells.csv").open() as file:
        rows = list(csv.DictReader(file))
    chosen = {(int(row["group"]), int(row["unit"])) for row in rows if row["selected"] == "yes"}
    interneurons = {(group, 8 * group + 7) for group in range(4)}
    assert len(chosen) >= 24 and not chosen & interneurons
    assert "<img" in (tmp_path / "c/report.html").read_text("utf-8")
    options = ("--decoder", "sorted", "--cells", tmp_path / "c/cells.csv", "--out", tmp_path / "m")
    assert cli("train", track_file, *options).code == 0
    (decoder,) = api.engine({"decoders": [{"kind": "sorted", "model": tmp_path / "m"}]}).decoders
    assert len(chosen) - 2 <= len(decoder.model.stores) and set(decoder.model.stores) <= chosen
