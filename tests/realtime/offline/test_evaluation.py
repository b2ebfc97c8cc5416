import numpy as np
import pytest

from placeloop.offline import preparation
from placeloop.recordings import opening
from tests.helpers import cli, cli_json, spy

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


@pytest.mark.parametrize("command", ["evaluate", "fuse"])
def test_several_decoders_share_one_reading_and_one_detection(command, wide_band, tmp_path):
    tables = (
        f"[[decoders]]\nkind = 'mua'\nname = '{name}'\nposition_bandwidth_cm = 5\n" for name in "ab"
    )
    (tmp_path / "c.toml").write_text("".join(tables))
    options = ("--decoder", "a", "--decoder", "b", "--fold", 4, "--config", tmp_path / "c.toml")
    with (
        spy(opening, "read_recording") as read,
        spy(preparation, "with_detected_spikes") as found,
    ):
        assert {"a", "b"} <= cli_json(command, wide_band, *options).keys()
    assert read.call_count == found.call_count == 1


@pytest.mark.parametrize(
    "words",
    [("evaluate",), ("fuse", "--decoder", "bayes-memory"), ("analyse", "neurons", "--values", 2)],
)
def test_nothing_to_score_is_said_in_one_way(words, track_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.toml").write_text("[[decoders]]\nkind = 'bayes'\nwindow_ms = 2000")
    options = ("--decoder", "bayes", "--config", "c.toml", "--fold", 4, "--min-speed", 900)
    result = cli(*words, track_file, *options)
    assert result.code == 2 and "no estimate is left to score; lower --min-speed" in result.err
