import numpy as np

from tests.helpers import cli, cli_json


def test_a_simulation_is_seeded_and_saved_with_its_truth(tmp_path):
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        assert (
            cli("simulate", tmp_path / name, "--tetrodes", 2, "--duration", 3, "--seed", seed).code
            == 0
        )
    a, b, c = (np.load(tmp_path / name) for name in "abc")
    assert np.array_equal(a["signal"], b["signal"]) and not np.array_equal(a["signal"], c["signal"])
    assert {"truth_position", "truth_ripples", "truth_replay_arms"} <= set(a)
    facts = cli_json("info", tmp_path / "a")
    assert (facts["channels"], facts["samples"], facts["spikes"]) == (
        8,
        90_000,
        len(a["spike_times"]),
    )
    assert cli("simulate", tmp_path / "a").code == 2


def test_a_probe_without_signal_has_none_and_keeps_its_spikes(tmp_path):
    assert cli("simulate", tmp_path / "s.npz", "--probe", "--no-signal", "--duration", 5).code == 0
    facts = cli_json("info", tmp_path / "s.npz")
    assert facts["samples"] == 0 < facts["spikes"]
