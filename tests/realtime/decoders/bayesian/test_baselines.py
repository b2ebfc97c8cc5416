"""The baselines of Tampuu et al. (2019) against their equations, written with SciPy."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import poisson

from placeloop.core.messages import Spikes
from placeloop.decoders.decoder import Step
from placeloop.engine.config import Config
from placeloop.storage.model import load_assembly
from tests.helpers import cli_json
from tests.place_cells import teach

SIDE, UNITS = 20, 5


@pytest.mark.parametrize("kind", ["bayes", "bayes-memory"])
def test_posteriors_equal_the_papers(kind):
    table = {
        "space": {"bounds_cm": [[0, 40], [0, 40]]},
        "decoders": [{"kind": kind, "window_ms": 800}],
    }
    (decoder,) = load_assembly(Config.model_validate(table)).decoders
    random, centers = np.random.default_rng(0), decoder.model.grid.space.centers
    visits = np.concatenate([np.arange(SIDE**2), random.integers(SIDE**2 // 2, size=2000)])
    rows, units = random.integers(len(visits), size=1500), random.integers(UNITS, size=1500)
    places = visits[rows]
    teach(decoder, centers[visits], 0.2, Spikes.of(np.zeros(1500), units=units), rows)

    def smooth(bins):
        histogram = np.bincount(bins, minlength=SIDE**2).reshape(SIDE, SIDE).astype(float)
        return gaussian_filter(histogram, 1.5, mode="constant").ravel()

    dwell = smooth(visits) * 0.2
    rates = np.array([smooth(places[units == unit]) / dwell + 0.001 for unit in range(UNITS)])
    counts, peaks, previous = random.poisson(1.5, (6, UNITS)), [], None
    assert decoder.step_s == decoder.lag_s == 0.4
    for step, fired in enumerate(counts):
        labels = np.repeat(np.arange(UNITS), fired)
        estimate = decoder.step(Step(step, Spikes.of(np.zeros(len(labels)), units=labels)))
        window = counts[max(step - 1, 0) : step + 1]
        expected = poisson.pmf(window.sum(axis=0)[:, None], 0.4 * len(window) * rates).prod(axis=0)
        if kind == "bayes-memory":
            expected *= dwell
            peaks.append(centers[expected.argmax()])
            if step:
                sigma = max(np.linalg.norm(np.diff(peaks, axis=0), axis=1).mean(), 2)
                expected *= np.exp(-((centers - previous) ** 2).sum(axis=1) / (2 * sigma**2))
        previous = centers[expected.argmax()]
        np.testing.assert_allclose(
            estimate.posterior, expected / expected.sum(), rtol=2e-3, atol=1e-9
        )
        assert estimate.position == tuple(previous)


def test_the_baseline_decodes_a_real_rat(data):
    path = data / "recordings" / "open-field-R2192.npz"
    score = cli_json(
        "evaluate", path, "--decoder", "bayes", "--lag", 1.4, "--folds", 4, "--fold", 1
    )
    assert score["mean_error_cm"] < 20
