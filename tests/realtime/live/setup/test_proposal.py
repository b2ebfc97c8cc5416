import re

from placeloop.engine.config import load_config
from tests.helpers import cli, tcp


def test_init_reads_the_gui_and_a_recording(gui, wide_band, tmp_path):
    path = tmp_path / "rig.toml"
    assert cli("init", path, "--http", gui.address, "--recording", wide_band).code == 0
    config = load_config(path)
    assert (config.source.address, config.source.spikes) == ("tcp://127.0.0.1:6001", "detect")
    assert (config.space.kind, config.detection.dead_channels) == ("linear", [5])
    assert "64 channels at 30000 Hz" in path.read_text("utf-8")
    assert "--force" in cli("init", path, "--http", gui.address).err
    result = cli("init", path, "--force", "--http", tcp().replace("tcp", "http"))
    assert result.code == 0 and "default ports" in result.err
    head, mark, trigger = path.read_text("utf-8").partition("# [[triggers]]")
    path.write_text(head + re.sub("(?m)^# ?", "", mark + trigger), "utf-8")
    assert load_config(path).triggers[0].outputs == ["laser"]
