"""Stretches of stream time whose input must not be used."""

import numpy as np

from placeloop.core.messages import Array


class Intervals:
    """A union of half-open intervals, kept as a short sorted list of disjoint ones."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []

    def add(self, start: float, end: float) -> None:
        apart = []
        for span in self._spans:
            if span[1] < start or span[0] > end:
                apart.append(span)
            else:
                start, end = min(start, span[0]), max(end, span[1])
        self._spans = sorted([*apart, (start, end)])

    def overlap(self, start: float, end: float) -> float:
        """How many seconds of [start, end) are covered."""
        return sum(max(0.0, min(end, high) - max(start, low)) for low, high in self._spans)

    def touches(self, time: float) -> bool:
        return any(start <= time <= end for start, end in self._spans)

    def excludes(self, times: Array) -> Array:
        outside = np.ones(len(times), bool)
        for start, end in self._spans:
            outside &= (times < start) | (times >= end)
        return outside

    def forget(self, before: float) -> None:
        self._spans = [span for span in self._spans if span[1] >= before]
