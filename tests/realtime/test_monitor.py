import numpy as np
import pyqtgraph as pg
import pytest
from PySide6.QtCore import Qt
from PySide6.QtTest import QTest

from placeloop.monitor.window import Monitor
from tests.helpers import cli, eventually, tcp


@pytest.mark.parametrize("space", ["w-track", "open-field", "linear"])
def test_the_window_attaches_draws_and_disarms(processes, tmp_path, space):
    address = tcp()
    cli(
        "simulate",
        tmp_path / "s.npz",
        "--space",
        space,
        "--tetrodes",
        2,
        "--duration",
        200,
        "--no-signal",
    )
    centre = [100] if space == "linear" else [100, 20]
    trigger = f"[[triggers]]\nkind = 'zone'\ncenter_cm = {centre}\nradius_cm = 20"
    (tmp_path / "c.toml").write_text(f"[publish]\naddress = '{address}'\n{trigger}")
    application = pg.mkQApp()
    window = Monitor(address)
    window.show()

    def until(condition):
        eventually(lambda: application.processEvents() or window.refresh() or condition())

    assert "Waiting" in window.banner.text()
    run = processes.start("replay", "s.npz", "--config", "c.toml", "--headless", "--speed", 3)
    until(lambda: window.plots and window.plots.errors["clusterless"].getData()[0] is not None)
    assert np.nanmax(window.plots.posterior.image) == 1
    assert "ARMED" in window.banner.text()
    QTest.mouseClick(window.arm_button, Qt.MouseButton.LeftButton)
    until(lambda: "disarmed" in window.banner.text())
    run.kill()
    until(lambda: "NO CONTACT" in window.banner.text())
    window.close()
