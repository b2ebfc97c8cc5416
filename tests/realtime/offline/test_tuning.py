from tests.helpers import cli_json


def test_tune_trades_hits_against_false_alarms(track_file, tmp_path):
    (tmp_path / "c.toml").write_text("[[triggers]]\nkind = 'burst'\nlockout_s = 0.2")
    options = ("--config", tmp_path / "c.toml", "--values", "1,3,30", "--out", tmp_path / "t.png")
    loose, middle, strict = cli_json("tune", track_file, *options)["rows"]
    assert loose["false_alarms_per_minute"] > middle["false_alarms_per_minute"]
    assert middle["hit_rate"] > 0.7 and strict["triggers"] == 0
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
