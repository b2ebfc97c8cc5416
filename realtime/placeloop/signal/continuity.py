"""Counting samples across blocks, so that no result depends on where a block was cut."""

import math
from collections.abc import Sequence

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Block


class Continuity:
    """Sample n of the present unbroken stretch lies at `origin + n / rate`."""

    def __init__(self) -> None:
        self.origin = self.rate = 0.0
        self.channels: tuple[int, ...] = ()
        self.first = 0  # the latest block's first sample
        self._next = 0

    def restarts_at(self, block: Block) -> bool:
        """Count the block in. True if it begins a new stretch."""
        restart = (
            block.rate != self.rate
            or block.channels != self.channels
            or abs((block.time - self.origin) * block.rate - self._next) > 0.5
        )
        if restart:
            self.origin, self.rate, self.channels = block.time, block.rate, block.channels
            self._next = 0
        self.first = self._next
        self._next += block.data.shape[1]
        return restart

    def index(self, time: float) -> int:
        """The first sample of the stretch at or after `time`."""
        return math.ceil((time - self.origin) * self.rate - 1e-3)


def rows_of(channels: Sequence[int], block: Block, table: str) -> Array:
    """Where in the block's data each channel is."""
    if missing := sorted(set(channels) - set(block.channels)):
        raise InputError(
            f"[{table}] names channels {missing}, but the signal has {len(block.channels)}, "
            f"numbered {min(block.channels)} to {max(block.channels)}. Channels count from 0; "
            "correct them, or select them in the ZMQ Interface."
        )
    return np.array([block.channels.index(channel) for channel in channels], np.uint64)


def same_rate(rate_hz: float, other_hz: float) -> bool:
    """Calibrated clocks differ a little from their nominal rate."""
    return abs(rate_hz / other_hz - 1) <= 1e-3
