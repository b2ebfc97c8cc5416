"""The monitor's window: a banner, the plots, and the operator's two switches."""

import signal
import threading
from typing import Any

import pyqtgraph as pg
from PySide6.QtCore import Qt, QTimer, Signal
from PySide6.QtGui import QKeySequence, QShortcut
from PySide6.QtWidgets import QHBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from placeloop.errors import RunError
from placeloop.live.control import send_command
from placeloop.monitor.feed import Feed
from placeloop.monitor.plots import Plots

_FRAME_MS = 50
_CALM, _ALARM = "background: #E8F1F8; color: black", "background: #B30000; color: white"


class Monitor(QWidget):
    _command_ended = Signal(str)

    def __init__(self, address: str) -> None:
        super().__init__()
        pg.setConfigOptions(foreground="k")
        self.setWindowTitle(f"placeloop: {address}")
        self.resize(1280, 700)
        self.feed = Feed(address)
        self.plots: Plots | None = None
        self._shown_run: str | None = None
        self._command_fault = ""

        self.banner, self.figures = QLabel(), QLabel()
        for label in (self.banner, self.figures):
            label.setTextFormat(Qt.TextFormat.PlainText)
            label.setWordWrap(True)
        self.arm_button, self.freeze_button = QPushButton("Arm"), QPushButton("Freeze learning")
        self.arm_button.clicked.connect(lambda: self._toggle("armed", "disarm", "arm"))
        self.freeze_button.clicked.connect(lambda: self._toggle("frozen", "resume", "freeze"))
        QShortcut(QKeySequence(Qt.Key.Key_Escape), self, lambda: self._send("disarm"))
        self._command_ended.connect(self._note_command)

        top = QHBoxLayout()
        top.addWidget(self.banner, 1)
        for button in (self.freeze_button, self.arm_button):
            button.setMinimumSize(150, 44)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # a stray space bar must not arm
            top.addWidget(button)
        self._middle, layout = QVBoxLayout(), QVBoxLayout(self)
        layout.addLayout(top)
        layout.addLayout(self._middle, 1)
        layout.addWidget(self.figures)

        self._timer = QTimer(self, interval=_FRAME_MS)
        self._timer.timeout.connect(self.refresh)
        self._timer.start()
        self.refresh()

    def refresh(self) -> None:
        feed = self.feed
        feed.update()
        status, alarms = feed.status, self._alarms()
        calm = "Running, ARMED" if status and status["armed"] else "Running, disarmed"
        if status and status["rehearsal"]:
            calm += " (rehearsal: no output is driven)"
        self.banner.setText("; ".join(alarms) or calm)
        style = f"{_ALARM if alarms else _CALM}; font-size: 13pt; font-weight: bold; padding: 8px"
        if style != self.banner.styleSheet():
            self.banner.setStyleSheet(style)
        for button in (self.arm_button, self.freeze_button):
            button.setEnabled(feed.connected)
        if status is None:
            return
        self.arm_button.setText("Disarm (Esc)" if status["armed"] else "Arm")
        self.freeze_button.setText("Resume learning" if status["frozen"] else "Freeze learning")
        self.figures.setText(_figures(status))
        if status["control"] != self._shown_run:
            self._shown_run = status["control"]
            self._build_plots(status)
        if self.plots and feed.connected:
            self.plots.refresh(feed)

    def closeEvent(self, event: Any) -> None:
        self._timer.stop()
        self.feed.close()

    def _build_plots(self, status: dict[str, Any]) -> None:
        if self.plots:
            self.plots.deleteLater()
        self.plots = Plots(status) if status["space"] else None
        if self.plots:
            self._middle.addWidget(self.plots)

    def _alarms(self) -> list[str]:
        status = self.feed.status
        if status is None:
            return [f"Waiting for a run on {self.feed.address}"]
        if status["stream"] == "ended":
            return ["The run has ended"]
        if not self.feed.connected:
            return ["NO CONTACT with the run"]
        streams = {
            "waiting": "Waiting for the stream",
            "stopped": "STREAM STOPPED",
            "behind": "BACKLOG",
        }
        alarms = [streams.get(status["stream"], ""), self._command_fault]
        if status["stream"] == "running" and status["positions"] and not status["tracking"]:
            alarms.append("TRACKING LOST")
        alarms += [
            f"OUTPUT {name}: {fault}" for name, fault in status["output_faults"].items() if fault
        ]
        if status["log_fault"]:
            alarms.append(f"NOT SAVING: {status['log_fault']}")
        return [alarm for alarm in alarms if alarm]

    def _toggle(self, key: str, if_set: str, if_clear: str) -> None:
        if self.feed.status:
            self._send(if_set if self.feed.status[key] else if_clear)

    def _send(self, action: str) -> None:
        def send(address: str) -> None:
            try:
                send_command(address, action)
                self._command_ended.emit("")
            except RunError as error:
                self._command_ended.emit(str(error))

        if self.feed.status:
            threading.Thread(target=send, args=[self.feed.status["control"]], daemon=True).start()

    def _note_command(self, fault: str) -> None:
        self._command_fault = fault


def _figures(status: dict[str, Any]) -> str:
    parts = [
        f"{status['elapsed_s']:.0f} s",
        f"{status['spikes']} spikes",
        f"{status['positions']} positions",
    ]
    for name, decoder in status["decoders"].items():
        facts = [] if decoder["trained"] else ["untrained"]
        if decoder["learnt_s"] is not None:
            facts.append(f"{decoder['learnt_s']:.0f} s learnt")
        if decoder["recent_error_cm"] is not None:
            facts.append(f"median error {decoder['recent_error_cm']:.1f} cm")
        parts.append(f"{name}: {', '.join(facts)}")
    if latency := status["latency_ms"]:
        parts.append(f"latency {latency['median']:.1f} ms (p99 {latency['p99']:.1f})")
    parts += [
        f"{status['decisions'].get('fire', 0)} fired",
        f"{status['messages_lost']} messages lost",
    ]
    return "   |   ".join(parts)


def show_monitor(address: str) -> None:
    application = pg.mkQApp("placeloop")
    signal.signal(signal.SIGINT, lambda *_: application.quit())
    window = Monitor(address)
    window.show()
    application.exec()
