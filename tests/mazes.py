"""Other labs' mazes, and a rat whose tracked head is as untidy as a real one's."""

from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.ndimage import gaussian_filter1d

RATE_HZ = 30


def _spokes(count, length):
    turns = np.arange(count) * 2 * np.pi / count
    return [[(0, 0), (length * np.cos(each), length * np.sin(each))] for each in turns]


_RING = [(50 * np.cos(each), 50 * np.sin(each)) for each in np.linspace(0, 2 * np.pi, 25)]
_SQUARE = [(0, 0), (90, 0), (90, 90), (0, 90), (0, 0)]
_HAIRPIN = [(18 * lane, y) for lane in range(5) for y in (0, 120)[:: (-1) ** lane]]
_EIGHT = [[(0, 0), (x, 0), (x, 110), (0, 110)] for x in (-45, 45)]
_COMB = [[(x, 0), (x, 80)] for x in (0, 35, 70, 105)] + [[(0, 0), (35, 0), (70, 0), (105, 0)]]
# Its centre lines; then its kind, dead ends, the arms at each junction, and its loops.
MAZES = {
    "line": ([[(0, 0), (180, 0)]], ("linear", 2, [], 0)),
    "L": ([[(0, 0), (100, 0), (100, 70)]], ("linear", 2, [], 0)),
    "Z": ([[(0, 0), (150, 0), (0, 110), (150, 110)]], ("linear", 2, [], 0)),
    "hairpin": ([_HAIRPIN], ("linear", 2, [], 0)),
    "T": ([[(0, 0), (0, 100)], [(-45, 100), (0, 100), (45, 100)]], ("graph", 3, [3], 0)),
    "Y": (_spokes(3, 40), ("graph", 3, [3], 0)),
    "plus": (_spokes(4, 55), ("graph", 4, [4], 0)),
    "radial": (_spokes(8, 85), ("graph", 8, [8], 0)),
    "narrow W": (
        [[(-22, 80), (-22, 0), (0, 0), (22, 0), (22, 80)], [(0, 0), (0, 80)]],
        ("graph", 3, [3], 0),
    ),
    "comb": (_COMB, ("graph", 4, [3, 3], 0)),
    "figure-8": ([[(0, 0), (0, 110)], *_EIGHT], ("graph", 0, [3, 3], 2)),
    "ring": ([_RING], ("circular", 0, [], 1)),
    "square": ([_SQUARE], ("graph", 0, [], 1)),
    "lollipop": ([_SQUARE, [(0, 0), (-50, -50)]], ("graph", 1, [3], 1)),
}


def run_on(lines, random, seconds=600):
    """Never turning back but at a dead end, and taking the least used way at each junction."""
    graph = nx.Graph()
    for line in lines:
        nx.add_path(graph, map(tuple, np.round(line, 3) + 0.0), used=0)
    route = list(next(iter(graph.edges)))
    for _ in range(seconds * 2):
        ways = graph[route[-1]]
        onward = [each for each in ways if each != route[-2]] or [route[-2]]
        route.append(min(onward, key=lambda each: ways[each]["used"] + 2 * random.random()))
        ways[route[-1]]["used"] += 1
    legs, speed = [], random.uniform(20, 45)
    for start, end in pairwise(route):
        frames = np.linalg.norm(np.subtract(end, start)) / speed / random.uniform(0.7, 1.3)
        legs.append(np.linspace(start, end, max(int(frames * RATE_HZ), 2)))
        if graph.degree[end] == 1 or random.random() < frames / 10:
            legs.append(end + _looking_about(random, 3, 12))
    return np.vstack(legs)[: seconds * RATE_HZ]


def forage(random, seconds=600, side=100, along_walls=0.0):
    """From one random spot of a box to the next, or else along a wall to the next corner."""
    corners = np.array([(4, 4), (side - 4, 4), (side - 4, side - 4), (4, side - 4)])
    spots, corner = [corners[0]], 0
    for _ in range(seconds):
        if random.random() < along_walls:
            corner = np.linalg.norm(corners - spots[-1], axis=1).argmin()
            spots += [corners[corner], corners[(corner + 1) % 4]]
        else:
            spots.append(random.uniform(4, side - 4, 2))
    legs = [
        np.linspace(a, b, int(np.linalg.norm(b - a) / 18 * RATE_HZ)) for a, b in pairwise(spots)
    ]
    return np.vstack(legs)[: seconds * RATE_HZ]


def tracked(path, random, sway_cm=2.0, pedestal=True):
    """Times and points, with sway, glitches, lost frames, and a rest before and after."""
    path = gaussian_filter1d(path, 4, axis=0, mode="nearest")
    if pedestal:
        rest = path.max(axis=0) + np.array([45, 20])
        sitting = [rest + _looking_about(random, 4, 12) for _ in range(60)]
        carried = np.linspace(rest, path[0], 70), np.linspace(path[-1], rest, 70)
        path = np.vstack([*sitting[:30], carried[0], path, carried[1], *sitting[30:]])
    sway = gaussian_filter1d(random.normal(size=path.shape), 15, axis=0)
    points = path + sway_cm * sway / sway.std() + random.normal(0, 0.4, path.shape)
    for first in random.integers(len(points), size=len(points) // 600):
        points[first : first + random.integers(1, 20)] = path.min(axis=0) - 40  # a reflection
    for first in random.integers(len(points), size=len(points) // 300):
        points[first : first + random.integers(1, 30)] = np.nan
    points[random.random(len(points)) < 0.05] = np.nan
    return np.arange(len(points)) / RATE_HZ, points


def turned(points, angle):
    return np.asarray(points) @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def _looking_about(random, seconds, reach_cm):
    """The head swings out in one direction, and back."""
    out = np.sin(np.linspace(0, np.pi, seconds * RATE_HZ)) * random.uniform(0.3, 1) * reach_cm
    return turned(np.column_stack([out, 0 * out]), random.uniform(0, 2 * np.pi))
