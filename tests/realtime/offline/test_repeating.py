from placeloop.recordings.formats.npz import write_npz
from placeloop.simulator.simulation import simulate
from placeloop.storage.run import Run
from tests.helpers import cli


def test_the_log_and_the_recording_both_repeat_the_run(day, wide_band, tmp_path):
    options = ("--speed", "max", "--headless", "--force", "--out", tmp_path / "again")
    for source in ([day.run.path], [wide_band, "--like", day.run.path]):
        result = cli("replay", *source, *options)
        assert result.code == 0, result.err
        assert Run(tmp_path / "again").logged("decision") == day.run.logged("decision")
    assert "agrees with" in result.out
    write_npz(simulate("linear", 3, 12, seed=4), tmp_path / "other.npz")
    assert "DIFFERS" in cli("replay", tmp_path / "other.npz", "--like", day.run.path, *options).out
