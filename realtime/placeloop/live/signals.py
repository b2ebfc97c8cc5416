"""What the operating system may tell a run, none of which may leave a line high."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def on_stop_signals(stop: Callable[[], object], disarm: object = None) -> Iterator[None]:
    """Call `stop` on Ctrl-C and its kin, in place of dying with a line still high."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _STOP_SIGNALS if in_main and hasattr(signal, name)]
    previous = {number: signal.signal(number, lambda *_: stop()) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
