"""The example plugin of the first release, which is never changed."""

from pathlib import Path

from tests.helpers import install, run_lab_rig

PLUGIN = Path(__file__).with_name("lab_plugin")


def test_it_installs_and_runs(tmp_path, processes):
    noted = run_lab_rig(PLUGIN, install(PLUGIN, tmp_path), processes, tmp_path)
    assert noted == ["off", "on 0.5", "off", "on 1.5", "off", "off"]
