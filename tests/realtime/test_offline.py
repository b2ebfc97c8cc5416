import json

import numpy as np
import pytest

from placeloop.storage.run import Run
from tests.helpers import cli, cli_json

SECOND_HALF = ("--folds", 2, "--fold", 1, "--min-speed", 10)


def predictions(path, *options):
    score = cli_json("evaluate", path, "--predictions", path.with_suffix(".csv"), *options)
    return score, np.genfromtxt(path.with_suffix(".csv"), delimiter=",", names=True)


def test_the_score_can_be_recomputed_from_the_predictions(track_file):
    options = ("--decoder", "sorted", "--folds", 3, "--lag", 0.2, "--warmup", 5)
    score, table = predictions(track_file, *options)
    arrays = np.load(track_file)
    valid = np.isfinite(arrays["position"][:, 0])
    times, x = arrays["position_times"][valid], arrays["position"][valid, 0]
    fold_s = times[-1] / 3
    scored = (table["time"] + 0.2 - 1e-9) % fold_s >= 5.2
    errors = np.abs(table["x"] - np.interp(table["time"], times, x))[scored]
    assert table.dtype.names == ("time", "x") and table["time"][0] == pytest.approx(0.02 - 0.2)
    assert score["n"] == pytest.approx(len(errors), abs=3)
    assert score["mean_error_cm"] == pytest.approx(errors.mean(), rel=0.01)


def test_nothing_leaks_from_the_test_fold_or_the_future(track_file, tmp_path):
    arrays = dict(np.load(track_file))
    del arrays["space"]
    np.savez(tmp_path / "true.npz", **arrays)
    arrays["position"][arrays["position_times"] > 30] += 500
    arrays["spike_marks"][arrays["spike_times"] >= 45] *= 2
    np.savez(tmp_path / "changed.npz", **arrays)
    (score, true), (_, changed) = (
        predictions(tmp_path / name, "--decoder", "clusterless", *SECOND_HALF)
        for name in ("true.npz", "changed.npz")
    )
    early = true["time"] <= 45
    np.testing.assert_array_equal(true[early], changed[early])
    assert (true["x"][~early] != changed["x"][~early]).any()
    assert (
        score["median_error_cm"]
        < cli_json("evaluate", track_file, "--decoder", "mua", *SECOND_HALF)["median_error_cm"]
    )


def test_accuracy_and_calibration_on_the_hybrid_w_track(data):
    path = data / "recordings" / "hybrid-w-track-day3-run4.npz"
    score = cli_json("evaluate", path, "--decoder", "clusterless", *SECOND_HALF)
    assert score["median_error_cm"] <= 6.5
    assert 0.8 <= score["coverage"] <= 0.95


@pytest.fixture(scope="module")
def model(track_file, tmp_path_factory):
    path = tmp_path_factory.mktemp("trained") / "model"
    assert cli("train", track_file, "--decoder", "clusterless", "--out", path).code == 0
    return path


def replay_with(model, track_file, folder, extra=""):
    (folder / "c.toml").write_text(f"[[decoders]]\nmodel = '{model}'\n{extra}", "utf-8")
    options = ("--speed", "max", "--duration", 10, "--headless", "--out", folder / "run")
    return cli("replay", track_file, "--config", folder / "c.toml", *options)


def test_a_saved_model_decodes_from_the_first_second_and_its_run_repeats(
    model, track_file, tmp_path
):
    assert cli_json("info", model)["learnt_s"] > 20
    assert replay_with(model, track_file, tmp_path).code == 0
    first = list(Run(tmp_path / "run").records("estimates"))
    assert first[25]["trained"] and first[150]["position"][0] > 100
    assert (
        cli(
            "replay", tmp_path / "run", "--speed", "max", "--headless", "--out", tmp_path / "again"
        ).code
        == 0
    )
    assert list(Run(tmp_path / "again").records("estimates")) == first
    assert (
        cli_json("info", tmp_path / "run/models/clusterless")["learnt_s"]
        > cli_json("info", model)["learnt_s"]
    )


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("mark_bandwidth_uv = 3", "was trained with mark_bandwidth_uv"),
        ("[space]\nbounds_cm = [[0, 9], [0, 9]]", "space"),
    ],
)
def test_a_model_refuses_a_config_it_does_not_fit(model, track_file, tmp_path, extra, words):
    result = replay_with(model, track_file, tmp_path, extra)
    assert result.code == 2 and words in result.err


def test_damaged_and_future_models_are_refused(model, track_file, tmp_path):
    copy = tmp_path / "model"
    copy.mkdir()
    manifest, arrays = (
        json.loads((model / "model.json").read_text()),
        dict(np.load(model / "arrays.npz")),
    )
    arrays["store0_states"][0, 0] = 10**9
    np.savez(copy / "arrays.npz", **arrays)
    for version, words in [(1, "out of range"), (99, "upgrade placeloop")]:
        (copy / "model.json").write_text(json.dumps({**manifest, "format_version": version}))
        assert words in replay_with(copy, track_file, tmp_path).err


def test_nothing_is_overwritten_unasked(model, track_file, tmp_path):
    assert "--force" in cli("train", track_file, "--decoder", "mua", "--out", model).err
    (tmp_path / "notes.txt").write_text("keep")
    assert cli("train", track_file, "--decoder", "mua", "--out", tmp_path, "--force").code == 2
    assert (tmp_path / "notes.txt").read_text() == "keep"


def test_tune_trades_hits_against_false_alarms(track_file, tmp_path):
    (tmp_path / "c.toml").write_text("[[triggers]]\nkind = 'burst'\nlockout_s = 0.2")
    options = ("--config", tmp_path / "c.toml", "--values", "1,3,30", "--out", tmp_path / "t.png")
    loose, middle, strict = cli_json("tune", track_file, *options)["rows"]
    assert loose["false_alarms_per_minute"] > middle["false_alarms_per_minute"]
    assert middle["hit_rate"] > 0.7 and strict["triggers"] == 0
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
