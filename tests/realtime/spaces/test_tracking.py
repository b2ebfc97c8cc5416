import numpy as np
import pytest

from placeloop.core.messages import Position
from placeloop.spaces import build_space
from placeloop.spaces.settings import SpaceConfig
from placeloop.spaces.tracking import Movement, Path, interpolate

TIMES = np.arange(1800) / 30
BELT = build_space(SpaceConfig(kind="circular", bounds_cm=[(0, 180)]))
CORRIDOR = build_space(SpaceConfig(kind="linear", bounds_cm=[(0, 300)]))
TRACK = build_space(SpaceConfig(kind="linear", nodes_cm=[(0, 0), (200, 0)]))


def followed(space, points):
    path = Path(space)
    rows = np.reshape(points, (len(TIMES), -1)).tolist()
    return path, [path.add(Position(t, tuple(row))) for t, row in zip(TIMES, rows, strict=True)]


def speeds_of(tracked):
    return [each.speed_cm_s for each in tracked if each and each.speed_cm_s is not None]


def test_speed_and_heading_come_from_the_past_and_survive_glitches():
    path = Path(None)
    for frame in range(30):
        tracked = path.add(Position(frame / 30, (10.0, frame)))
    assert (tracked.speed_cm_s, tracked.heading_rad) == pytest.approx((30, np.pi / 2))
    for glitch in (None, (np.nan, 1.0), (150.0, 150.0)):
        assert path.add(Position(1.0, glitch)) is None
    assert path.latest(0.51).position == (10, 15)
    assert path.latest(1.6) is None
    assert path.add(Position(2.0, (50.0, 50.0))).speed_cm_s is None


def test_only_short_dropouts_are_bridged():
    times, points = np.array([0, 0.1, 0.2, 1.0]), np.array([[0], [np.nan], [2], [10.0]])
    at = np.array([-1, 0.1, 0.6, 2])
    for result in (interpolate(times, points, at), Movement(times, points).at(at).points):
        np.testing.assert_array_equal(result[:, 0], [np.nan, 1, np.nan, np.nan])


@pytest.mark.parametrize("velocity", [20, -20])
def test_a_wrap_is_an_ordinary_step(velocity):
    x, at = TIMES * velocity % 180, np.arange(0.003, 59, 0.01)
    path, tracked = followed(BELT, x)
    assert all(tracked) and speeds_of(tracked[4:]) == pytest.approx([20] * 1796)
    assert not path.leaps(0, 60)
    motion = Movement(TIMES, x[:, None], BELT).at(at)
    np.testing.assert_allclose(motion.points[:, 0], at * velocity % 180, atol=1e-6)
    np.testing.assert_allclose(motion.velocities, velocity)


@pytest.mark.parametrize(
    ("length", "pause_s", "meanwhile"),
    [(300, 0, 0), (70, 0, 0), (300, 1, np.nan), (300, 6, np.nan), (300, 1, -99), (300, 4, -99),
     (300, 1, 0), (300, 4, 0)],
)  # fmt: skip
def test_teleports_give_no_speed_and_are_told_once_each(length, pause_s, meanwhile):
    phase = (TIMES + 1.01) % (length / 40 + pause_s)
    running = phase < length / 40
    x = np.where(running, phase * 40, meanwhile)
    path, tracked = followed(CORRIDOR, x)
    assert max(speeds_of(tracked)) == pytest.approx(40)
    leaps = np.array(path.leaps(0, 60))[:, :, 0]
    landed = np.diff(x[x >= 0]) < 0
    assert len(leaps) == landed.sum() and np.abs(leaps - [length, 0]).max() < 2
    motion = Movement(TIMES, x[:, None], CORRIDOR).at(TIMES + 1e-3)
    assert np.nanmax(motion.speeds) == pytest.approx(40)
    after = running & (x < 10) & (TIMES > 5)
    assert (motion.speeds[after] > 15).all() and not motion.off_maze[after].any()


def test_a_short_teleport_is_seen():
    x = TIMES * 20 % 200
    x += 15 * (x > 100)
    path, tracked = followed(CORRIDOR, x)
    assert speeds_of(tracked) == pytest.approx([20] * len(speeds_of(tracked)))
    assert sum(0 < end[0] - start[0] < 17 for start, end in path.leaps(0, 60)) == 6
    assert all(path.latest(time) for time in TIMES[1:])


@pytest.mark.parametrize("seconds", [0.03, 0.3, 1, 2])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_glitch_is_as_good_as_lost_tracking(seconds, mirrored):
    points = np.column_stack([100 + 60 * np.sin(TIMES / 2), np.zeros(1800)])
    wrong = (TIMES % 7 > 3.99) & (3.99 + seconds > TIMES % 7)
    lost, glitching = points.copy(), points.copy()
    lost[wrong], glitching[wrong] = np.nan, points[wrong] + (0, 20) if mirrored else 0
    path, tracked = followed(TRACK, glitching)
    assert not path.leaps(0, 60) and max(speeds_of(tracked)) < 31
    assert mirrored or not any(tracked[row] for row in np.flatnonzero(wrong))
    at = np.arange(0, 60, 0.01)
    expected = Movement(TIMES, lost, TRACK).at(at)
    for motion in (Movement(TIMES, glitching, TRACK).at(at), path.at(at, 60)):
        np.testing.assert_allclose(motion.points, expected.points)
        np.testing.assert_allclose(motion.speeds, expected.speeds)


def test_an_animal_is_off_the_maze_until_it_is_set_down():
    """It is lifted, sits at a pedestal's near edge, is carried across, and is put back."""
    y = np.interp(TIMES, [10, 12, 14, 15, 30, 31, 33, 40, 42], [0, 50, 50, 20, 20, 40, -50, -50, 0])
    points = np.column_stack([np.full(1800, 100), y])
    live = np.array([each.off_maze for each in followed(TRACK, points)[1]])
    later = Movement(TIMES, points, TRACK).at(TIMES).off_maze
    assert TIMES[live][[0, -1]] == pytest.approx([11, 42.5], abs=0.1)
    assert TIMES[later][[0, -1]] == pytest.approx([10.5, 42.5], abs=0.1)
    assert np.count_nonzero(np.diff(live)) == np.count_nonzero(np.diff(later)) == 2


@pytest.mark.parametrize("name", ["linear-achilles", "z-track-R2192", "tetrodes-m851"])
def test_real_paths_are_kept(name, data):
    arrays = np.load(data / "recordings" / f"{name}.npz")
    times, points = arrays["position_times"], arrays["position"]
    np.testing.assert_allclose(
        Movement(times, points).at(times[seen := np.isfinite(points[:, 0])]).points, points[seen]
    )
