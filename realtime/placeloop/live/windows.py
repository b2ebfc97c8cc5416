"""What a run must ask of Windows. It has been tested only against fakes."""

import _thread
import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from placeloop.core.errors import RunError

_CLOSE, _LOGOFF, _SHUTDOWN = 2, 5, 6
_PATIENCE_S = 4.5  # Windows ends the process after 5 s
_ctypes: Any = ctypes  # WinDLL and WINFUNCTYPE exist only there


@contextmanager
def on_console_closing(stop: Callable[[], object]) -> Iterator[None]:
    """The process ends as soon as the handler returns, so it waits until this block is left."""
    left = threading.Event()

    def handle(event: int) -> bool:
        if event not in (_CLOSE, _LOGOFF, _SHUTDOWN):
            return False  # Ctrl-C and Ctrl-Break go on to Python's own handlers
        try:
            stop()
        except KeyboardInterrupt:  # it was meant for the main thread
            _thread.interrupt_main()
        finally:
            left.wait(_PATIENCE_S)
        return True

    handler = _ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle)
    register = _ctypes.WinDLL("kernel32").SetConsoleCtrlHandler
    if not register(handler, True):
        raise RunError(
            "Windows refused a console handler, so closing this window could leave a line high; "
            "start placeloop from another terminal."
        )
    try:
        yield
    finally:
        left.set()  # first, since removing a handler waits for it to return
        register(handler, False)


@contextmanager
def fine_timer() -> Iterator[None]:
    """Waits otherwise end on ticks of 15.6 ms, which is 45° of theta."""
    timers = _ctypes.WinDLL("winmm")
    timers.timeBeginPeriod(1)
    try:
        yield
    finally:
        timers.timeEndPeriod(1)
