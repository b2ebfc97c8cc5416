"""Slow decoders on threads of their own, so that the loop never waits for them."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from placeloop.core.messages import Block, Estimate, Spikes
from placeloop.decoders.bayesian.decoder import Decoder, SignalDecoder

MAX_BACKLOG_S = 1.0


class _Lane:
    """Stands in for a decoder, and queues the engine's calls for its thread.

    Work that is more than MAX_BACKLOG_S old is dropped, and the decoder starts afresh.
    """

    def __init__(self, decoder: SignalDecoder, finished: deque[Estimate]) -> None:
        self.name, self.step_s = decoder.name, decoder.step_s
        self.failure: Exception | None = None
        self.wake = threading.Event()
        self.closing = False
        self._decoder, self._finished = decoder, finished
        self._calls: deque[Callable[[], Estimate | None]] = deque()
        self._asked = self._done = self._busy_since = 0.0
        self.thread = threading.Thread(target=self._work, name=self.name, daemon=True)
        self.thread.start()

    @property
    def backlog_s(self) -> float:
        return self._asked - self._done

    def push(self, block: Block) -> None:
        self._calls.append(partial(self._decoder.push, block))

    def reset(self) -> None:
        self._calls.append(self._decoder.reset)

    def step(self, time: float, spikes: Spikes, hidden_s: float) -> None:
        if not self.backlog_s:
            self._done = self._busy_since = time - self.step_s
        if time - max(self._done, self._busy_since) > MAX_BACKLOG_S:
            self._calls.clear()
            self.reset()
            self._busy_since = time
        self._asked = time
        self._calls.append(partial(self._step, time, spikes, hidden_s))

    def _step(self, time: float, spikes: Spikes, hidden_s: float) -> Estimate | None:
        estimate = self._decoder.step(time, spikes, hidden_s)
        self._done = time
        return estimate

    def _work(self) -> None:
        while self.wake.wait() and not self.closing:
            self.wake.clear()
            while not self.closing:
                try:
                    call = self._calls.popleft()
                except IndexError:
                    break
                try:
                    if estimate := call():
                        self._finished.append(estimate)
                except Exception as error:
                    self.failure = error
                    return
            if self.closing:
                return


class SideLanes:
    """`decoders` are those to give the engine: the slow ones are replaced by stand-ins.

    Without `real_time` nothing is replaced, so that a replay gives the same result at any speed.
    """

    def __init__(self, decoders: Sequence[Decoder], real_time: bool) -> None:
        self._finished: deque[Estimate] = deque()
        self.decoders: list[Decoder] = [
            _Lane(each, self._finished) if real_time and isinstance(each, SignalDecoder) else each
            for each in decoders
        ]
        self._lanes = [each for each in self.decoders if isinstance(each, _Lane)]

    def release(self) -> None:
        """Let the threads start on what the engine has handed over."""
        for lane in self._lanes:
            if lane.failure:
                raise lane.failure
            lane.wake.set()

    def collect(self) -> list[Estimate]:
        """The estimates finished since the last call, for the engine."""
        return [self._finished.popleft() for _ in range(len(self._finished))]

    def behind(self, max_delay_s: float) -> list[str]:
        """The names of the decoders that are not keeping up."""
        return [lane.name for lane in self._lanes if lane.backlog_s > lane.step_s + max_delay_s]

    def close(self) -> None:
        for lane in self._lanes:
            lane.closing = True
            lane.wake.set()
            lane.thread.join(5)
