"""The acausal posterior, a window at a time."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from placeloop.core.messages import Array, Estimate
from placeloop.decoders.bayesian.state_filter import Belief, Evidence, StateFilter

_MAX_BYTES = 150_000_000
_AHEAD_S = 10.0
_WINDOWS = 4  # a window is this many times the look ahead


class Past(NamedTuple):
    belief: Belief
    evidence: Evidence
    is_first: bool  # since a reset


def smoothed(
    estimates: Iterable[Estimate], history: deque[Past], state_filter: StateFilter, step_s: float
) -> Iterator[tuple[Estimate, Array, float]]:
    """Each estimate, with its posterior and probability of jumping given later spikes too.

    `history` gains an entry with each estimate. The backward pass starts at least 10 s ahead, or
    as far as 150 MB allow, and never crosses a reset.
    """
    window: list[tuple[Estimate, Past]] = []
    for estimate in estimates:
        past = history.popleft()
        if past.is_first:
            yield from _backward(window, state_filter)
            window = []
        if not window:
            size = past.belief.moving.nbytes + past.belief.jumping.nbytes + past.evidence[0].nbytes
            ahead = max(min(round(_AHEAD_S / step_s), _MAX_BYTES // size // _WINDOWS), 2)
        window.append((estimate, past))
        if len(window) == _WINDOWS * ahead:
            yield from _backward(window, state_filter)[:-ahead]
            del window[:-ahead]
    yield from _backward(window, state_filter)


def _backward(
    window: list[tuple[Estimate, Past]], state_filter: StateFilter
) -> list[tuple[Estimate, Array, float]]:
    state_filter.forget_future()
    return [
        (estimate, *state_filter.step_back(past.belief, past.evidence))
        for estimate, past in reversed(window)
    ][::-1]
