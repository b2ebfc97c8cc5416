"""The operator's commands. They can fire a laser, so the socket binds to loopback only."""

import json
from collections.abc import Callable
from typing import Any

import zmq

from placeloop.errors import RunError

ACTIONS = ("arm", "disarm", "freeze", "resume", "stop")
_TIMEOUT_MS = 3000


class ControlServer:
    """Listens on a free port, which the `status` topic announces."""

    def __init__(self, context: zmq.Context) -> None:
        self._socket = context.socket(zmq.REP)
        self._socket.linger, self._socket.maxmsgsize = 200, 65_536
        self._socket.bind("tcp://127.0.0.1:*")
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def serve(self, obey: Callable[[str], None]) -> None:
        """Answer one request, if there is one."""
        if not self._socket.getsockopt(zmq.EVENTS) & 1:
            return
        try:
            action = json.loads(self._socket.recv_multipart()[0])["action"]
        except (ValueError, KeyError, TypeError, RecursionError):
            action = None
        if action in ACTIONS:
            obey(action)
            self._socket.send_json({"ok": True})
        else:
            self._socket.send_json({"ok": False, "error": f"action must be one of {ACTIONS}"})

    def close(self) -> None:
        self._socket.close()


def read_status(publish_address: str) -> dict[str, Any]:
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        socket.subscribe(b"status")
        socket.connect(publish_address)
        if not socket.poll(_TIMEOUT_MS):
            raise RunError(
                f"no run is publishing on {publish_address}; start one, or give its address."
            )
        return json.loads(socket.recv_multipart()[1])


def send_command(control_address: str, action: str) -> None:
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger = 0
        socket.connect(control_address)
        socket.send_json({"action": action})
        if not socket.poll(_TIMEOUT_MS):
            raise RunError(
                f'the run did not confirm "{action}"; commands work only on its computer.'
            )
        reply = json.loads(socket.recv())
    if not reply["ok"]:
        raise RunError(reply["error"])
