"""Made-up place cells with a known truth, and lessons from plain arrays."""

import numpy as np

from placeloop import api
from placeloop.decoders.decoder import Lesson

LENGTH = 160
LINE = {"kind": "linear", "bounds_cm": [[0, LENGTH]]}


def teach(decoder, points, seconds, spikes, rows, velocity=20.0):
    """Each of `points` is run through for `seconds`. Each spike falls at one of their `rows`."""
    count, bins = len(points), decoder.space.locate(points)
    velocities = np.zeros_like(points) + np.reshape(velocity, (-1, 1))
    columns = np.arange(count) * seconds, points, velocities, bins, np.full(count, seconds)
    decoder.learn(Lesson(*columns, spikes, np.asarray(rows)))


def shuttle(times):
    """Laps at 20, 40 and 80 cm/s in turn, with a pause of two seconds at each end."""
    legs = [part for speed in (20, 40, 80) for part in (LENGTH / speed, 2) * 2]
    knots, places = np.cumsum([0, *legs]), [0, LENGTH, LENGTH, 0] * 3 + [0]
    return np.interp(np.asarray(times) % knots[-1], knots, places)


def firing(seconds, path=shuttle, fields=0, seed=0, cells=48, start=0.0):
    """Arrays of eight tetrodes. `fields` seeds the map, and `seed` the spikes."""
    random, times = np.random.default_rng(seed), np.arange(start, start + seconds, 0.005)
    centres = np.random.default_rng(fields).permutation(np.linspace(0, LENGTH, cells))
    rates = 0.1 + 12 * np.exp(-0.5 * ((path(times)[:, None] - centres) / 7) ** 2)
    rows, units = np.nonzero(random.random(rates.shape) < 0.005 * rates)
    sizes = np.random.default_rng(99).uniform(60, 260, (cells, 4))
    frames = np.arange(start, start + seconds, 1 / 30)
    return {
        "spike_times": times[rows] + 0.002,
        "spike_groups": units % 8,
        "spike_units": units // 8,
        "spike_marks": sizes[units] + random.normal(0, 8, (len(units), 4)),
        "position_times": frames,
        "position": path(frames),
    }


def only(arrays, kept):
    return {key: each[kept] if key.startswith("spike") else each for key, each in arrays.items()}


def joined(*parts):
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def trained(arrays, kind="clusterless", **settings):
    """Without a search, which these tests are not about."""
    fixed = {"position_bandwidth_cm": 5, "likelihood_weight": 0.35, "mark_bandwidth_uv": 25}
    recording, config = api.recording(**arrays), {"space": LINE}
    return api.train(recording, kind, config=config, **{**fixed, **settings})


def errors(decoded, path=shuttle):
    return np.abs(decoded.positions[:, 0] - path(decoded.times))
