"""The acausal posterior, a window at a time."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from placeloop.core.messages import Array, Estimate
from placeloop.core.vectors import aligned
from placeloop.decoders.bayesian.state_filter import Belief, Evidence, StateFilter

_MAX_BYTES = 150_000_000
_AHEAD_S = 10.0
_WINDOWS = 4  # a window is this many times the look ahead


class _Past(NamedTuple):
    belief: Belief
    evidence: Evidence
    is_first: bool  # since a reset


class History:
    """The steps that are yet to be smoothed.

    Their arrays are used again, since fresh memory costs more than the copy into it.
    """

    def __init__(self, belief: Belief, by_state: Array) -> None:
        self.step_bytes = sum(each.nbytes for each in (*belief, by_state))
        self.steps, self._used = deque[_Past](), list[_Past]()

    def add(self, belief: Belief, evidence: Evidence, is_first: bool) -> None:
        arrays = *belief, evidence.by_state
        if self._used:
            old = self._used.pop()
            moving, jumping, by_state = *old.belief, old.evidence.by_state
            moving[:], jumping[:], by_state[:] = arrays
        else:
            moving, jumping, by_state = map(aligned, arrays)
        kept = Evidence(by_state, evidence.by_speed.copy(), *evidence[2:])
        self.steps.append(_Past(Belief(moving, jumping), kept, is_first))

    def drop(self, count: int) -> None:
        self._used += [self.steps.popleft() for _ in range(count)]


def smoothed(
    estimates: Iterable[Estimate], history: History, state_filter: StateFilter, step_s: float
) -> Iterator[tuple[Estimate, Array, float]]:
    """Each estimate, with its posterior and probability of jumping given later spikes too.

    `history` gains a step with each estimate. The backward pass starts at least 10 s ahead, or
    as far as 150 MB allow, and never crosses a reset.
    """
    most = _MAX_BYTES // history.step_bytes // _WINDOWS
    ahead, window = max(min(round(_AHEAD_S / step_s), most), 2), list[Estimate]()

    def revise(count: int) -> Iterator[tuple[Estimate, Array, float]]:
        state_filter.forget_future()
        steps = list(islice(history.steps, len(window)))[::-1]
        revised = [state_filter.step_back(past.belief, past.evidence) for past in steps][::-1]
        yield from ((each, *new) for each, new in zip(window[:count], revised, strict=False))
        history.drop(count)
        del window[:count]

    for estimate in estimates:
        if history.steps[len(window)].is_first:
            yield from revise(len(window))
        window.append(estimate)
        if len(window) == _WINDOWS * ahead:
            yield from revise(len(window) - ahead)
    yield from revise(len(window))
