"""A recording's signal and TTL lines as a Falcon Output would send them."""

import time
from collections import deque
from collections.abc import Iterator

import numpy as np

from placeloop.extend import InputError, Recording, Signal, Ttl
from placeloop_plugins.falcon import wire
from placeloop_plugins.serving import Messages, Server


class FalconServer(Server):
    plugin = "Falcon Output"
    _number = _word = 0  # both run on through a loop

    def blocks(self, recording: Recording) -> tuple[float, Iterator[tuple[float, Messages]]]:
        if recording.signal is None:
            raise InputError(
                f"{recording.path}: has no signal, which is all that Falcon Output sends."
            )
        edges = deque(each for each in recording.changes if isinstance(each, Ttl))
        return recording.signal.start, self._blocks(recording.signal, edges)

    def _blocks(self, signal: Signal, edges: deque[Ttl]) -> Iterator[tuple[float, Messages]]:
        length = max(round(self.block_s * signal.rate), 1)
        origin = round(signal.start * signal.rate)
        for first in range(0, len(signal.samples), length):
            block = signal.block(first, first + length)
            codes = np.full(block.data.shape[1], self._word, np.uint16)
            due = self.edges(block.time, block.end)
            while edges and edges[0].time < block.end:
                due.append(edges.popleft())
            for edge in sorted((each for each in due if each.line <= 16), key=lambda one: one.time):
                self._word = self._word & ~(1 << edge.line - 1) | edge.high << edge.line - 1
                codes[max(signal.index(edge.time) - first, 0) :] = self._word
            self._number += 1
            packet = wire.Packet(
                self._number, max(origin, 0) + first, signal.rate, block.data, codes
            )
            yield block.end, [[wire.encode(packet, time.monotonic())]]
