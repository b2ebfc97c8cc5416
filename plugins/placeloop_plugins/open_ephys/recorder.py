"""Keeping Open Ephys recording for as long as a run lasts."""

import threading
from collections.abc import Callable

from placeloop_plugins.open_ephys.client import Client

_POLL_S = 0.5
_POLLS_A_TRY = 10
_NOT_RECORDING = "Open Ephys is not recording"
_SILENT = "Open Ephys does not answer"


class Recorder:
    """`fault` is None while Open Ephys is known to be recording.

    `started` says whether the recording under way is this run's own.
    """

    def __init__(self, client: Client, say: Callable[[str], None], started: bool) -> None:
        self.fault: str | None = None
        self.started = started
        self._client, self._say = client, say
        self._acquiring_polls = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="recorder", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _watch(self) -> None:
        try:
            while not self._closing.wait(_POLL_S):
                try:
                    self._poll()
                except OSError:
                    self._acquiring_polls = 0
                    self._note(_SILENT)
        finally:
            self.fault = "Open Ephys' recording is no longer watched"

    def _poll(self) -> None:
        mode = self._client.status()
        self._acquiring_polls = self._acquiring_polls + 1 if mode == "ACQUIRE" else 0
        # Asking for RECORD starts an idle GUI, and one that is being stopped passes through
        # ACQUIRE. So that mode must have lasted, and the request follows the answer at once:
        # the client's own `record` would put another question in between.
        if self._acquiring_polls % _POLLS_A_TRY == 2 and not self._closing.is_set():
            self.started = True  # also if the reply is lost
            mode = self._client.send("/api/status", {"mode": "RECORD"})["mode"]
            if mode == "RECORD":
                self._acquiring_polls, self.fault = 0, None
                self._say("Open Ephys' recording was started again, in a new folder.")
            elif self._acquiring_polls == 2:
                self._say("WARNING: Open Ephys will not record; give its chain a Record Node.")
        self._note(None if mode == "RECORD" else _NOT_RECORDING)

    def _note(self, fault: str | None) -> None:
        before, self.fault = self.fault, fault
        if fault and fault != before:
            self._say(f"WARNING: {fault}. Recording will start again when it is acquiring.")
        elif before and not fault:
            self._say("Open Ephys is recording again.")
