"""How stream time relates to the wall clock, and so how old a block is when it is read."""

from collections import deque

_MEMORY_S = 0.25


class StreamClock:
    """wall = stream + offset, where the offset is that of the promptest recent block.

    "Recent" is counted in time spent waiting for data. A loop that is behind never waits, so it
    keeps its old offset and sees its lag; one that keeps up follows the drift between the clocks.
    """

    def __init__(self) -> None:
        self.newest = self.arrival = self.lag_s = 0.0
        self.running = False
        self._waited_s = 0.0
        self._offsets: deque[tuple[float, float]] = deque()  # (waited_s, offset), offsets rising

    def observe(self, stream_time: float, now: float, waited_s: float) -> None:
        """Data up to `stream_time` was read at `now`, after `waited_s` with nothing to do."""
        if self.running:
            # One long silence must not erase the memory, or the burst after it would look fresh.
            self._waited_s += min(waited_s, max(stream_time - self.newest, 0), _MEMORY_S / 4)
        self.newest, self.arrival, self.running = stream_time, now, True
        offset = now - stream_time
        while self._offsets and self._offsets[-1][1] >= offset:
            self._offsets.pop()
        self._offsets.append((self._waited_s, offset))
        while self._offsets[0][0] < self._waited_s - _MEMORY_S:
            self._offsets.popleft()
        self.lag_s = offset - self._offsets[0][1]

    def wall_time(self, stream_time: float) -> float:
        return stream_time + self._offsets[0][1]

    def stream_time(self, now: float) -> float:
        return max(now - self._offsets[0][1], self.newest)
