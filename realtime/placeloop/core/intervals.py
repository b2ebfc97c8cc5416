"""Stretches of stream time whose input must not be used."""

from bisect import bisect_left
from operator import itemgetter

import numpy as np

from placeloop.core.messages import Array

_END = itemgetter(1)


class Intervals:
    """A union of half-open intervals, kept as a short sorted list of disjoint ones."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []

    def add(self, start: float, end: float) -> None:
        spans = self._spans
        first = last = bisect_left(spans, start, key=_END)
        while last < len(spans) and spans[last][0] <= end:
            start, end = min(start, spans[last][0]), max(end, spans[last][1])
            last += 1
        spans[first:last] = [(start, end)]

    def overlap(self, start: float, end: float) -> float:
        """How many seconds of [start, end) are covered."""
        covered = 0.0
        for low, high in reversed(self._spans):  # nearly every question is about the present
            if high <= start:
                break
            if low < end:
                covered += min(end, high) - max(start, low)
        return covered

    def touches(self, time: float) -> bool:
        for start, end in reversed(self._spans):
            if start <= time:
                return time <= end
        return False

    def excludes(self, times: Array) -> Array:
        outside, earliest = np.ones(len(times), bool), times.min() if len(times) else np.inf
        for start, end in reversed(self._spans):
            if end <= earliest:
                break
            outside &= (times < start) | (times >= end)
        return outside

    def forget(self, before: float) -> None:
        self._spans = [span for span in self._spans if span[1] >= before]
