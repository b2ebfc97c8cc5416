"""The recent past of a run, as read from its published stream."""

import json
import time
from collections import defaultdict, deque
from typing import Any

import numpy as np
import zmq

from placeloop.messages import Array

HISTORY_S = 20.0
_SILENCE_S = 1.5
_MAX_AT_ONCE = 3000
_MAX_ROWS = 5000


class Feed:
    """Rows of `tracked` and `decoded` are a time and a position."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.status: dict[str, Any] | None = None
        self._heard = 0.0
        self._socket: zmq.Socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.subscribe(b"")
        self._socket.connect(address)
        self._clear()

    @property
    def connected(self) -> bool:
        return self.status is not None and time.monotonic() - self._heard < _SILENCE_S

    def update(self) -> None:
        for _ in range(_MAX_AT_ONCE):
            try:
                topic, body, *payload = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                break
            self._take(topic, json.loads(body), payload)
        series: list[deque[Any]] = [self.tracked, self.stimuli, *self.decoded.values()]
        for rows in [*series, *self.posteriors.values()]:
            while rows and rows[0][0] < self.now - HISTORY_S:
                rows.popleft()

    def close(self) -> None:
        self._socket.close()

    def _clear(self) -> None:
        self.now = -np.inf
        self.tracked: deque[tuple[float, ...]] = deque(maxlen=_MAX_ROWS)
        self.stimuli: deque[tuple[float]] = deque(maxlen=_MAX_ROWS)
        self.decoded: dict[str, deque[tuple[float, ...]]] = defaultdict(
            lambda: deque(maxlen=_MAX_ROWS)
        )
        self.posteriors: dict[str, deque[tuple[float, Array]]] = defaultdict(
            lambda: deque(maxlen=_MAX_ROWS)
        )

    def _take(self, topic: bytes, record: dict[str, Any], payload: list[bytes]) -> None:
        if topic == b"status":
            if self.status and record["control"] != self.status["control"]:
                self._clear()  # another run has taken over the address
            self.status, self._heard = record, time.monotonic()
        elif topic == b"estimate":
            self.decoded[record["decoder"]].append(
                (record["time"] - record["lag_s"], *record["position"])
            )
        elif topic == b"posterior":
            self.posteriors[record["decoder"]].append(
                (record["time"], np.frombuffer(payload[0], "<f4"))
            )
        elif topic == b"position":
            self.tracked.append((record["time"], *record["position"]))
        elif topic == b"trigger":
            self.stimuli.append((record["due"],))
        if record.get("time") is not None:
            self.now = max(self.now, record["time"])
