import os

from tests.helpers import cli_json, finish


def test_the_demo_needs_no_display(processes, tmp_path):
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    environment = {key: value for key, value in os.environ.items() if key not in hidden}
    output = finish(processes.start("demo", "--duration", 4, "--out", "demo", env=environment))
    assert all(word in output for word in ("Median error", "Latency", "Triggers:", "0 lost"))
    assert cli_json("info", tmp_path / "demo")["channels"] == 32
