import pytest

from placeloop.live.stream_clock import StreamClock


def test_the_stream_clock_follows_drift_but_sees_a_backlog():
    clock = StreamClock()
    for block in range(2000):
        clock.observe(block * 0.02, 100 + block * 0.02002, waited_s=0.018)
    assert clock.lag_s < 0.001
    for block in range(2000, 2025):  # a second's stall, then a burst
        clock.observe(block * 0.02, 141.04, waited_s=1.0 * (block == 2000))
    assert clock.lag_s == pytest.approx(0.52, abs=0.01)
