import csv
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal as reference

from placeloop import api
from placeloop.core.messages import Block, Features
from placeloop.recordings.formats.npz import write_npz
from placeloop.signal.feature_settings import FeatureConfig
from placeloop.signal.windows import EsaWindows, LfpWindows
from placeloop.simulator.simulation import simulate
from tests.helpers import cli, cli_json, of_type, run_engine

RATE = 20_000.0
NOISE = np.random.default_rng(0).normal(0, 30, (2, 12_000)).astype(np.float32)
NOISE[:, 0] = 0


def windows(kind, data, cuts=()):
    stage, edges = kind(FeatureConfig()), [0, *sorted(cuts), data.shape[1]]
    blocks = [Block(a / RATE, RATE, (0, 1), data[:, a:b]) for a, b in pairwise(edges)]
    return dict(reading for block in blocks for reading in stage.push(block))


def test_the_features_are_those_of_scipy():
    def filtered(data, order, hz, kind):
        return reference.sosfilt(reference.butter(order, hz, kind, fs=RATE, output="sos"), data)

    lfp = filtered(NOISE, 4, 100, "low")[:, :10_000:20][:, -256:]
    hz, power = reference.periodogram(lfp, 1000, np.hanning(256))
    found = windows(LfpWindows, NOISE)[0.5]
    np.testing.assert_allclose(found[:, 0], lfp.mean(axis=1), 1e-5)
    np.testing.assert_allclose(
        np.exp(found[:, 5]), 500 * power[:, (hz > 30) & (hz <= 100)].mean(axis=1), 1e-4
    )
    esa = filtered(np.abs(filtered(NOISE, 1, 300, "high")), 1, 12, "low")[:, 10_000 - 5120 : 10_000]
    np.testing.assert_allclose(windows(EsaWindows, NOISE)[0.5], esa.mean(axis=1), 2e-3)


@given(st.sampled_from([LfpWindows, EsaWindows]), st.sets(st.integers(1, 11_999), max_size=6))
def test_they_are_causal_and_blocks_leave_no_trace(kind, cuts):
    changed = NOISE.copy()
    changed[:, 10_000:] = np.nan
    whole, cut = windows(kind, NOISE), windows(kind, changed, cuts)
    assert list(whole) == list(cut) and np.isfinite(list(cut.values())).all()
    np.testing.assert_allclose(list(cut.values())[:-2], list(whole.values())[:-2], 1e-9)


@pytest.fixture(scope="module")
def wide_band(tmp_path_factory):
    path = tmp_path_factory.mktemp("spiking") / "r.npz"
    write_npz(simulate("linear", 2, 90, seed=1), path)
    return path


def test_networks_infer_spiking_and_the_export_runs_as_a_stage(wide_band, tmp_path):
    out = tmp_path / "out"
    scores = cli_json("infer-spiking", wide_band, "--target", "mua", "--trials", 1, "--out", out)
    assert set(scores) == {"mua linear", "mua mlp", "mua lstm"}
    (best,) = [each for each in scores.values() if each["exported"]]
    assert best["correlation"] > max(best["shifted_mean"] + 0.1, 0.2)
    with (out / "features.csv").open() as file:
        assert {row["cutoff_hz"] for row in csv.DictReader(file)} == {"100.0", "300.0"}
    recording = api.open_recording(wide_band)
    found = of_type(
        Features, run_engine(recording, {"decoders": [], "spiking": {"model": out / "mua-model"}})
    )
    times, inferred = np.array([[each.time, each.values[0]] for each in found if each.time > 72]).T
    train = recording.spikes.times[recording.spikes.groups == 0]
    true = (train.searchsorted(times) - train.searchsorted(times - 0.256)) / 0.256
    assert np.corrcoef(inferred, true)[0, 1] > 0.15 and inferred.mean() == pytest.approx(
        true.mean(), 0.3
    )


def test_the_lstm_decodes_from_esa_and_carries_the_model_that_infers_it(wide_band, tmp_path):
    options = ("--decoder", "lstm", "--inputs", "esa", "--out", tmp_path / "m", "--force")
    assert (
        cli_json("evaluate", wide_band, *options, "--updates", 200, "--fold", 4, "--warmup", 2)[
            "r2"
        ]["position"]
        > 0.3
    )
    assert (
        cli(
            "infer-spiking",
            wide_band,
            "--target",
            "esa",
            "--model",
            "linear",
            "--out",
            tmp_path / "s",
        ).code
        == 0
    )
    assert (
        cli(
            "train",
            wide_band,
            *options,
            "--updates",
            2,
            "--spiking-model",
            tmp_path / "s/esa-model",
        ).code
        == 0
    )
    (tmp_path / "s/esa-model/network.onnx").unlink()
    decoded = api.load_model(tmp_path / "m").decode(api.open_recording(wide_band), (0, 5))
    assert len(np.unique(decoded.posteriors, axis=0)) > 20
