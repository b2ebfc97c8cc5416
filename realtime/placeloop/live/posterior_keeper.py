"""Which posteriors a run keeps. All of them would be a gigabyte an hour."""

import math
from collections import deque
from collections.abc import Callable

from placeloop.core.messages import Estimate

AROUND_S = 0.5
SAMPLE_S = 0.5
_MOST_VALUES_HZ = 500_000  # of each decoder; packing more after a stimulus would stall the loop


class PosteriorKeeper:
    """One every SAMPLE_S, to judge calibration by, and those within AROUND_S of a trigger.

    Where bins are many and steps short, the latter are thinned, but never the one that it fired on.
    """

    def __init__(self, keep: Callable[[Estimate], None]) -> None:
        self._keep = keep
        self._recent: deque[Estimate] = deque()
        self._skipped: deque[Estimate] = deque()
        self._sampled: dict[str, int] = {}
        self._taken: dict[str, float] = {}
        self._until = -math.inf

    def add(self, estimate: Estimate) -> None:
        name, time, slot = estimate.decoder, estimate.time, math.floor(estimate.time / SAMPLE_S)
        is_sample, self._sampled[name] = slot != self._sampled.get(name), slot
        if self._skipped and self._skipped[0].time < time:
            self._skipped.clear()
        if (
            not is_sample
            and time - self._taken[name] < len(estimate.posterior) / _MOST_VALUES_HZ - 1e-9
        ):
            self._skipped.append(estimate)
            return
        self._taken[name] = time
        if is_sample or time <= self._until:
            self._keep(estimate)
        else:
            self._recent.append(estimate)
        while self._recent and self._recent[0].time < time - AROUND_S:
            self._recent.popleft()

    def keep_around(self, time: float) -> None:
        self._until = time + AROUND_S
        for waiting in (self._recent, self._skipped):
            while waiting:
                self._keep(waiting.popleft())
