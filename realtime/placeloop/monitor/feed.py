"""The recent past of a run, as read from its published stream."""

import time
from collections import defaultdict, deque
from typing import Any

import msgspec
import numpy as np
import zmq

from placeloop.core.messages import Array

HISTORY_S = 20.0
_SILENCE_S = 1.5
_MAX_AT_ONCE = 3000
_MAX_ROWS = 5000
_MAX_MARKS = 300
_MAX_MESSAGE_BYTES = 20_000_000


class Series:
    """The newest rows, each beginning with its time, in memory that never grows."""

    def __init__(self) -> None:
        self._rows, self._count = np.zeros((0, 0)), 0

    def add(self, *row: float) -> None:
        if len(row) != self._rows.shape[1]:
            self._rows, self._count = np.zeros((2 * _MAX_ROWS, len(row))), 0
        if self._count == len(self._rows):
            self._rows[:_MAX_ROWS], self._count = self._rows[_MAX_ROWS:], _MAX_ROWS
        self._rows[self._count] = row
        self._count += 1

    def since(self, start: float, width: int) -> Array:
        if width != self._rows.shape[1]:
            return np.zeros((0, width))
        rows = self._rows[: self._count]
        return rows[rows[:, 0].searchsorted(start) :]


class Feed:
    """`series` has "tracked", "delivered", "held", "ripples", "bursts" and "decoded NAME".

    `posteriors` holds those of the latest update, by decoder, for the plots to take.
    """

    def __init__(self, address: str) -> None:
        self.address = address
        self.status: dict[str, Any] | None = None
        self._heard = 0.0
        self._socket: zmq.Socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.MAXMSGSIZE, _MAX_MESSAGE_BYTES)
        self._socket.subscribe(b"")
        self._socket.connect(address)
        self._clear()

    @property
    def connected(self) -> bool:
        return self.status is not None and time.monotonic() - self._heard < _SILENCE_S

    def update(self) -> None:
        self.posteriors.clear()
        for _ in range(_MAX_AT_ONCE):
            try:
                topic, body, *payload = self._socket.recv_multipart(zmq.NOBLOCK)
                self._take(topic, msgspec.json.decode(body), payload)
            except zmq.Again:
                break
            except (ValueError, LookupError, TypeError, AttributeError):
                continue  # another program is publishing on this address

    def close(self) -> None:
        self._socket.close()

    def _clear(self) -> None:
        self.now = -np.inf
        self.series: dict[str, Series] = defaultdict(Series)
        self.posteriors: dict[str, list[tuple[float, Array]]] = defaultdict(list)
        self.marks: dict[int, deque[list[float]]] = defaultdict(lambda: deque(maxlen=_MAX_MARKS))

    def _take(self, topic: bytes, record: dict[str, Any], payload: list[bytes]) -> None:
        moment = record["time"]
        if topic == b"status":
            if record["id"] != (self.status or record)["id"]:
                self._clear()  # another run has taken over the address
            self.status, self._heard = record, time.monotonic()
        elif topic == b"estimate":
            self.series[f"decoded {record['decoder']}"].add(
                moment - record["lag_s"], *record["position"]
            )
        elif topic == b"posterior":
            self.posteriors[record["decoder"]].append((moment, np.frombuffer(payload[0], "<f4")))
        elif topic == b"position":
            self.series["tracked"].add(moment, *record["position"])
        elif topic == b"levels":
            for name in record.keys() - {"time"}:
                self.series[name].add(moment, record[name])
        elif topic == b"marks":
            marks = np.frombuffer(payload[0], "<f4").reshape(record["shape"]).tolist()
            for group, mark in zip(record["groups"], marks, strict=True):
                self.marks[group].append(mark)
        elif topic == b"event" and record.get("outcome", "fire") != "fire":
            given = record["outcome"] in ("delivered", "simulated")
            self.series["delivered" if given else "held"].add(moment)
        if topic in (b"status", b"estimate", b"levels") and moment is not None:
            self.now = max(self.now, moment)
