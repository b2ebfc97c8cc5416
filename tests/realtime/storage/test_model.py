import json

import numpy as np
import pytest

from placeloop.storage.run import Run
from tests.helpers import cli, cli_json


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
