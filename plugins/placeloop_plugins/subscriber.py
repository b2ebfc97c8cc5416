"""What the sources that subscribe to a ZMQ publisher share."""

import math

import zmq

MAX_MESSAGE_BYTES = 64_000_000
NOBLOCK = int(zmq.NOBLOCK)  # a plain int: pyzmq's enums cost as much as receiving a frame


class Subscriber:
    """At most `queued` messages wait to be read. Beyond that the publisher drops them."""

    def connect(self, address: str, queued: int, largest: int = MAX_MESSAGE_BYTES) -> None:
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.SUB)
        self.socket.rcvhwm, self.socket.maxmsgsize = queued, largest
        self.socket.subscribe(b"")
        self.socket.connect(address)
        self._poller = zmq.Poller()
        self._poller.register(self.socket, zmq.POLLIN)

    def wait(self, timeout_s: float) -> None:
        self._poller.poll(math.ceil(timeout_s * 1000))

    def close(self) -> None:
        self.context.destroy(linger=0)
