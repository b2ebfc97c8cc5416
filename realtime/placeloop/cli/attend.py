"""Attending a run from the terminal: its window, its progress and its summary."""

import os
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path

import numpy as np

from placeloop.cli.options import note
from placeloop.live.reporter import Status
from placeloop.live.session import Session
from placeloop.live.tally import RUNNING_CM_S
from placeloop.monitor import has_display
from placeloop.offline.scoring import errors_cm, true_positions
from placeloop.storage.run import Run

_PROGRESS_S = 2.0


def default_out() -> Path:
    stem = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    path = Path("runs", stem)
    return path.with_name(f"{stem}_{os.getpid()}") if path.exists() else path


def attend(session: Session, headless: bool) -> None:
    """Run the session to its end, and print what came of it."""
    with ExitStack() as stack:

        def on_ready(address: str) -> None:
            note(f"Publishing on {address}; writing {session.out}. Ctrl-C ends the run.")
            if session.drive_outputs and session.assembly.config.triggers and not session.armed:
                note(
                    "Triggers are disarmed. Arm in the monitor, or: placeloop control "
                    f"arm {address}"
                )
            if headless:
                return
            if not has_display():
                note("There is no display, so no window opens; progress follows here.")
                return
            command = [sys.executable, "-m", "placeloop", "monitor", address]
            progress.window = subprocess.Popen(command, stdin=subprocess.DEVNULL)
            stack.callback(progress.window.wait)
            stack.callback(progress.window.terminate)

        progress = _Progress()
        note("Preparing the kernels; the first time takes up to a minute.")
        status = session.run(on_ready, progress.update)
    progress.finish()
    _summarise(session, status)


class _Progress:
    """Prints from its own thread, since a paused or full terminal would block the loop."""

    def __init__(self) -> None:
        self.window: subprocess.Popen[bytes] | None = None
        self._lines: deque[str] = deque(maxlen=100)
        self._wake = threading.Event()
        self._next = 0.0
        self._alarms: list[str] = []
        self._done = False
        self._thread = threading.Thread(target=self._print, daemon=True)
        self._thread.start()

    def update(self, status: Status) -> None:
        alarms = [
            f'output "{name}": {fault}' for name, fault in status["output_faults"].items() if fault
        ]
        if status["log_fault"]:
            alarms.append(f"the run is not being saved: {status['log_fault']}")
        alarms += [
            f'decoder "{name}" is behind, so its triggers are held'
            for name in status["decoders_behind"]
        ]
        if self.window and self.window.poll():
            alarms.append("the window has failed; the run goes on")
        self._lines.extend(f"WARNING: {alarm}" for alarm in alarms if alarm not in self._alarms)
        self._lines.extend(f"Cleared: {alarm}" for alarm in self._alarms if alarm not in alarms)
        self._alarms = alarms
        if time.monotonic() >= self._next and status["stream"] != "ended":
            self._next = time.monotonic() + _PROGRESS_S
            self._lines.append(_describe(status))
        if self._lines:
            self._wake.set()

    def finish(self) -> None:
        self._done = True
        self._wake.set()
        self._thread.join()

    def _print(self) -> None:
        while self._lines or not self._done:
            self._wake.wait(0.5)
            self._wake.clear()
            while self._lines:
                with suppress(OSError):
                    note(self._lines.popleft())


def _describe(status: Status) -> str:
    if status["stream"] == "waiting":
        return "Waiting for the stream. Acquisition must be on, with at least one channel selected."
    parts = [f"{status['elapsed_s']:7.1f} s", f"{status['spikes']} spikes"]
    for name, decoder in status["decoders"].items():
        error = decoder["recent_error_cm"]
        state = (
            "untrained"
            if not decoder["trained"]
            else "ready"
            if error is None
            else f"error {error:.1f} cm"
        )
        parts.append(f"{name} {state}")
    if status["trigger_config"]:
        parts.append(
            f"{status['decisions'].get('fire', 0)} fired, "
            f"{'ARMED' if status['armed'] else 'disarmed'}"
        )
    if status["stream"] != "running":
        parts.append(f"STREAM {status['stream'].upper()}")
    if not status["tracking"]:
        parts.append("no position")
    if status["messages_lost"]:
        parts.append(f"{status['messages_lost']} messages lost")
    faulty = [name for name, fault in status["output_faults"].items() if fault]
    return " | ".join(parts + [f"OUTPUT {name} DOWN" for name in faulty])


def _summarise(session: Session, status: Status) -> None:
    print(f"Run: {session.out}, {status['elapsed_s']:.1f} s, {status['estimates']} estimates")
    if status["time"] is None:
        note(
            "WARNING: no data arrived. Check the address under [source], and that "
            "acquisition is on."
        )
        return
    run, space = Run(session.out), session.assembly.space
    track = run.positions()
    for name in status["decoders"]:
        assert space is not None
        times, positions = run.estimates(name)
        errors = errors_cm(space, positions, true_positions(track, times, RUNNING_CM_S))
        errors = errors[np.isfinite(errors)]
        if len(errors):
            print(
                f"Median error of {name} while running: {np.median(errors):.1f} cm "
                f"({np.median(errors[len(errors) // 2 :]):.1f} cm in the second half)"
            )
    for label, key in [
        ("Latency from block to estimate", "latency_ms"),
        ("Loop delay", "loop_delay_ms"),
    ]:
        if spread := status[key]:
            print(
                f"{label}: median {spread['median']:.2f} ms, p99 {spread['p99']:.2f}, max "
                f"{spread['max']:.2f}"
            )
    others = {key: count for key, count in status["deliveries"].items() if key != "delivered"}
    for key, count in status["decisions"].items():
        if key != "fire":
            others[key if key in ("sham", "detect-only") else f"held ({key})"] = count
    print(
        ", ".join(
            [
                f"Triggers: {status['triggers']} delivered",
                *(f"{n} {key}" for key, n in others.items()),
            ]
        )
    )
    print(f"Messages: {status['messages_lost']} lost, {status['messages_invalid']} invalid")
