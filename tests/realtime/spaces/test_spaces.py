import numpy as np
import pytest

from placeloop.simulator.behaviour import MAZES
from placeloop.spaces import build_space
from placeloop.spaces.settings import SpaceConfig

T_MAZE = SpaceConfig(
    kind="graph", nodes_cm=[(50, 0), (50, 60), (0, 60), (100, 60)], edges=[(0, 1), (2, 1), (1, 3)]
)
RING = SpaceConfig(kind="circular", center_cm=(0, 0), radius_cm=50)
LOOP = SpaceConfig(kind="circular", bounds_cm=[(0, 300)])


@pytest.mark.parametrize(
    ("config", "first", "second", "expected"),
    [
        (MAZES["w-track"].space, (40, 120), (100, 120), 260),
        (MAZES["w-track"].space, (43, 50), (38, 80), 30),
        (T_MAZE, (50, 10), (10, 60), 90),
        (RING, (50, 0), (0, -50), 25 * np.pi),
        (LOOP, (10,), (290,), 20),
        (SpaceConfig(kind="linear", bounds_cm=[(0, 300)]), (10,), (290,), 280),
        (SpaceConfig(bounds_cm=[(0, 99), (0, 99)]), (0, 0), (30, 40), 50),
    ],
)
def test_distance_is_the_way_the_animal_walks(config, first, second, expected):
    distance = build_space(config).distance(np.array([first]), np.array([second]))
    assert distance[0] == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("config", [T_MAZE, RING, LOOP, MAZES["open-field"].space])
def test_bins_hold_their_centres_and_movement_goes_to_neighbours(config):
    space = build_space(config)
    bins = len(space.centers)
    np.testing.assert_array_equal(space.locate(space.centers), np.arange(bins))
    assert space.locate(space.centers[:1] + 1000)[0] == -1
    to, source = space.advance().nonzero()
    steps = space.distance(space.centers[to % bins], space.centers[source % bins])
    assert steps.max() < 1.1 * space.bin_cm


def test_a_junction_splits_the_flow_between_its_arms():
    space = build_space(T_MAZE)
    last_of_stem = space.locate(np.array([[50.0, 58.5]]))[0]
    onward = space.advance()[:, [last_of_stem]].nonzero()[0]
    assert space.centers[onward].tolist() == [[49, 60], [51, 60]]
