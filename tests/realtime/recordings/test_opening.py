import shutil
from importlib.metadata import EntryPoint
from unittest import mock

import numpy as np
import pytest

from placeloop.core.plugins import installed_in
from placeloop.recordings.opening import open_recording
from placeloop.storage.run import Run
from tests.helpers import cli, cli_json


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"position": np.zeros((3, 2))}, "no position_times"),
        ({"spike_times": [1.0, 2.0], "spike_marks": np.zeros((3, 4))}, "must have 2 rows"),
        ({"spike_times": [1.0, np.nan]}, "finite"),
        ({"spike_times": np.array([{}], object)}, "Object arrays"),
        ({"signal": np.zeros((9, 2)), "signal_rate": 0}, "positive"),
        ({"spike_times": [0.0, 1e9]}, "seven days"),
        ({"spike_times": [1, 2], "position_times": [50, 51], "position": [0, 1]}, "one clock"),
        ({"other": [1]}, "no spike_times"),
    ],
)
def test_bad_arrays_are_named(tmp_path, arrays, words):
    np.savez(tmp_path / "bad.npz", **arrays)
    result = cli("info", tmp_path / "bad.npz")
    assert result.code == 2
    assert words in result.err and "bad.npz" in result.err


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_signal_is_scaled_and_placed_in_time(tmp_path, save, order):
    samples = np.arange(12, dtype=">i2").reshape(6, 2).copy(order)
    save(tmp_path / "s.npz", signal=samples, signal_rate=2, signal_start=100, signal_gain=0.5)
    signal = open_recording(tmp_path / "s.npz").signal
    block = signal.block(2, 4)
    assert (block.time, block.data.tolist()) == (101, [[2, 3], [2.5, 3.5]])


@pytest.mark.parametrize(("name", "decoders"), [("open-field-R2217", ["sorted"]), ("ca1-lfp", [])])
def test_replay_needs_no_config(data, tmp_path, name, decoders):
    options = ("--speed", "max", "--duration", 5, "--headless", "--out", tmp_path / "run")
    assert cli("replay", data / "recordings" / f"{name}.npz", *options).code == 0
    assert Run(tmp_path / "run").decoder_names == decoders


def test_an_open_ephys_folder_with_a_position_table(data, tmp_path):
    folder = shutil.copytree(data / "open-ephys/gui-1.0.1/zmq-1.0/recording", tmp_path / "rat [é]")
    table = tmp_path / "p.csv"
    table.write_text("time,x,y\n" + "".join(f"{n / 30},{n},5\n" for n in range(70)))
    facts = cli_json("info", folder, "--position", table)
    expected = {"channels": 16, "samples": 67_512, "spikes": 260, "ttl_edges": 34, "positions": 70}
    assert {key: facts[key] for key in expected} == expected
    result = cli(
        "replay",
        folder,
        "--position",
        table,
        "--speed",
        "max",
        "--headless",
        "--out",
        tmp_path / "run",
    )
    assert result.code == 0
    assert {key: cli_json("info", tmp_path / "run")[key] for key in expected} == expected
    assert "several recordings" in cli("info", data / "open-ephys/gui-0.6.7/binary").err


@pytest.mark.parametrize("target", ["absent_package:FORMAT", "unfinished:FORMAT", "json:loads"])
def test_a_broken_format_is_mentioned_and_spoils_no_other(
    target, track_file, tmp_path, monkeypatch
):
    (tmp_path / "unfinished.py").write_text("def read(")
    monkeypatch.syspath_prepend(tmp_path)
    with mock.patch.dict(installed_in("formats"), mine=EntryPoint("mine", target, "formats")):
        assert 'kind "mine"' in open_recording(track_file).notes[0]
        assert 'kind "mine"' in cli("info", tmp_path / "unfinished.py").err
