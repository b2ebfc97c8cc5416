"""A recording's signal and TTL lines as a Falcon Output would send them."""

import time
from collections import deque
from collections.abc import Iterator

import numpy as np

from placeloop.extend import InputError, Recording, Signal, Ttl
from placeloop_plugins.falcon import wire
from placeloop_plugins.serving import Messages, Server


class FalconServer(Server):
    def blocks(self, recording: Recording) -> tuple[float, Iterator[tuple[float, Messages]]]:
        if recording.signal is None:
            raise InputError(
                f"{recording.path}: has no signal, which is all that Falcon Output sends."
            )
        edges = deque(
            each for each in recording.changes if isinstance(each, Ttl) and each.line <= 16
        )
        return recording.signal.start, _blocks(recording.signal, edges, self.block_s)


def _blocks(signal: Signal, edges: deque[Ttl], block_s: float) -> Iterator[tuple[float, Messages]]:
    length = max(round(block_s * signal.rate), 1)
    origin = round(signal.start * signal.rate)
    word = 0
    for number, first in enumerate(range(0, len(signal.samples), length), 1):
        block = signal.block(first, first + length)
        codes = np.full(block.data.shape[1], word, np.uint16)
        while edges and edges[0].time < block.end:
            edge = edges.popleft()
            word = word & ~(1 << edge.line - 1) | edge.high << edge.line - 1
            codes[max(signal.index(edge.time) - first, 0) :] = word
        packet = wire.Packet(number, max(origin, 0) + first, signal.rate, block.data, codes)
        yield block.end, [[wire.encode(packet, time.monotonic())]]
