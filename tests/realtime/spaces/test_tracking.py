import numpy as np
import pytest

from placeloop.core.messages import Position
from placeloop.spaces.tracking import Path, interpolate


def test_speed_and_heading_come_from_the_past_and_survive_glitches():
    path = Path(2)
    for frame in range(30):
        tracked = path.add(Position(frame / 30, (10.0, frame)))
    assert (tracked.speed_cm_s, tracked.heading_rad) == pytest.approx((30, np.pi / 2))
    for glitch in (None, (np.nan, 1.0), (150.0, 150.0)):
        assert path.add(Position(1.0, glitch)) is None
    assert path.latest(0.51).position == (10, 15)
    assert path.latest(1.6) is None
    assert path.add(Position(2.0, (150.0, 150.0))).speed_cm_s is None


def test_only_short_dropouts_are_bridged():
    times, points = np.array([0, 0.1, 0.2, 1.0]), np.array([[0], [np.nan], [2], [10.0]])
    result = interpolate(times, points, np.array([-1, 0.1, 0.6, 2]))
    np.testing.assert_array_equal(result[:, 0], [np.nan, 1, np.nan, np.nan])
