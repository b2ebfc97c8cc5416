"""Which posteriors a run keeps. All of them would be a gigabyte an hour."""

import math
from collections import deque
from collections.abc import Callable

from placeloop.core.messages import Estimate

AROUND_S = 0.5
SAMPLE_S = 0.5


class PosteriorKeeper:
    """One every SAMPLE_S, to judge calibration by, and all within AROUND_S of a trigger."""

    def __init__(self, keep: Callable[[Estimate], None]) -> None:
        self._keep = keep
        self._recent: deque[Estimate] = deque()
        self._sampled: dict[str, int] = {}
        self._until = -math.inf

    def add(self, estimate: Estimate) -> None:
        slot = math.floor(estimate.time / SAMPLE_S)
        if estimate.time <= self._until or slot != self._sampled.get(estimate.decoder):
            self._keep(estimate)
        else:
            self._recent.append(estimate)
        self._sampled[estimate.decoder] = slot
        while self._recent and self._recent[0].time < estimate.time - AROUND_S:
            self._recent.popleft()

    def keep_around(self, time: float) -> None:
        self._until = time + AROUND_S
        while self._recent:
            self._keep(self._recent.popleft())
