"""A run's status in the terminal: a panel or, in a pipe, a short line now and then."""

import threading
import time
from contextlib import suppress

from rich.console import Console
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from placeloop.cli.options import note
from placeloop.live.status import Status

_PANEL_S, _LINE_S = 0.5, 10.0


class Progress:
    """Prints from its own thread, since a paused or full terminal would block the loop."""

    def __init__(self, duration_s: float | None) -> None:
        self._total = f" of {duration_s:.0f} s" if duration_s else " s"
        self._status: Status | None = None
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._print, daemon=True)
        self._thread.start()

    def update(self, status: Status) -> None:
        self._status = status

    def finish(self) -> None:
        self._done.set()
        self._thread.join(2)

    def _print(self) -> None:
        console, warned, next_line = Console(stderr=True), list[str](), 0.0
        live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
        with suppress(OSError):
            while not self._done.wait(_PANEL_S):
                if (status := self._status) is None:
                    continue
                raised = status.alarms() + [
                    f"group {each} is silent" for each in status.silent_groups
                ]
                for alarm in (each for each in raised if each not in warned):
                    note(f"WARNING: {alarm}")
                warned = raised
                if console.is_terminal:
                    live.start()
                    live.update(_panel(status, self._time(status)), refresh=True)
                elif time.monotonic() >= next_line:
                    next_line = time.monotonic() + _LINE_S
                    note(f"{self._time(status)}: {_briefly(status)}")
            live.stop()

    def _time(self, status: Status) -> str:
        return f"{status.elapsed_s:.0f}{self._total}"


def _briefly(status: Status) -> str:
    """Alarms have lines of their own, so only their number is repeated."""
    errors = (each.recent_error_cm for each in status.decoders.values())
    facts = ["ARMED" if status.armed else "disarmed", *filter(None, [status.phase])]
    facts += [f"error {each:.1f} cm" for each in errors if each is not None][:1]
    facts += [f"{status.decisions.get('fire', 0)} fired"] * bool(status.trigger_config)
    facts += ["rehearsal"] * status.rehearsal
    if alarms := status.alarms():
        facts.append(f"{len(alarms)} ALARM(S)")
    return ", ".join(facts)


def _panel(status: Status, time: str) -> Panel:
    table = Table.grid(padding=(0, 2))
    for key, value in (status.figures() | {"Time": time}).items():
        table.add_row(Text(key, "bold"), Text(value))
    colour = "red" if status.alarms() else "yellow" if status.armed else "blue"
    return Panel(
        table, title=Text(status.headline(), "bold"), title_align="left", border_style=colour
    )
