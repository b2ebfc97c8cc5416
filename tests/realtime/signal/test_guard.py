from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from placeloop.core.messages import Block
from placeloop.signal.guard import SignalGuard

RATE = 30_000


@given(st.sets(st.integers(1, 59_999), max_size=5))
def test_a_channel_that_stays_dead_stops_holding_triggers(cuts):
    data = np.random.default_rng(0).normal(0, 20, (4, 60_000)).astype(np.float32)
    data[2, 3000:] = 6389.6
    guard, edges = SignalGuard([]), [0, *sorted(cuts), 60_000]
    blocks = [Block(a / RATE, RATE, (0, 1, 2, 3), data[:, a:b].copy()) for a, b in pairwise(edges)]
    starts = [gap.time for block in blocks for gap in guard.push(block)]
    assert starts == pytest.approx(3004 / RATE + np.arange(10) / 10)
