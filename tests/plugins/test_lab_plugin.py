import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.helpers import finish, tcp


def test_the_example_installs_and_runs(tmp_path, processes):
    example = shutil.copytree(
        Path(__file__).parents[2] / "examples" / "lab_plugin", tmp_path / "example"
    )
    install = [sys.executable, "-m", "pip", "install", "--no-index", "--no-build-isolation"]
    subprocess.run(
        [*install, "--target", tmp_path / "site", example], check=True, capture_output=True
    )
    with (example / "rig.toml").open("a") as config:
        config.write(f"[publish]\naddress = '{tcp()}'\n[interlock]\nmax_delay_ms = 500")
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    finish(
        processes.start(
            "run", example / "rig.toml", "--arm", "--headless", "--duration", 2, env=environment
        )
    )
    assert (tmp_path / "stimuli.txt").read_text().splitlines() == [
        "off",
        "on 0.5",
        "off",
        "on 1.5",
        "off",
        "off",
    ]
