"""A run's status in the terminal: a panel or, in a pipe, a line every two seconds."""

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

_PANEL_S, _LINE_S = 0.5, 2.0


class Progress:
    """Prints from its own thread, since a paused or full terminal would block the loop."""

    def __init__(self) -> None:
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
                    live.update(_panel(status), refresh=True)
                elif time.monotonic() >= next_line:
                    next_line = time.monotonic() + _LINE_S
                    facts = (f"{key}: {value}" for key, value in status.figures().items())
                    note(" | ".join([status.headline(), *facts]))
            live.stop()


def _panel(status: Status) -> Panel:
    table = Table.grid(padding=(0, 2))
    for key, value in status.figures().items():
        table.add_row(Text(key, "bold"), Text(value))
    colour = "red" if status.alarms() else "yellow" if status.armed else "blue"
    return Panel(
        table, title=Text(status.headline(), "bold"), title_align="left", border_style=colour
    )
