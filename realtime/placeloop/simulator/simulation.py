"""A whole simulated session, as a recording."""

from pathlib import Path

import numpy as np

from placeloop.core.messages import Spikes
from placeloop.recordings.recording import Recording, Signal
from placeloop.simulator.behaviour import MAZES, STEP_S, maze_in, walk
from placeloop.simulator.brain import Brain
from placeloop.simulator.probe import CHANNELS_A_TETRODE, on_probe, probe_geometry
from placeloop.simulator.rest import rest
from placeloop.simulator.wide_band import GAIN_UV, RATE_HZ, WideBand
from placeloop.spaces.settings import SpaceConfig

_CAMERA_HZ = 30.0
_TRACKING_NOISE_CM = 0.4
_MARK_NOISE_UV = 9.0
_BOX_CM = 60.0  # from the maze


def simulate(
    space: str | SpaceConfig,
    tetrodes: int,
    duration_s: float,
    seed: int,
    signal: bool = True,
    probe: bool = False,
    rest_s: float = 0.0,
) -> Recording:
    """The recording's spikes are the true ones, with noise on their marks; `truth` has the rest.

    With `probe`, the same cells lie along a dense probe, and their spikes are left to be detected.
    After `duration_s` on the maze, the rat spends `rest_s` in a box beside it.
    """
    maze = MAZES[space] if isinstance(space, str) else maze_in(space)
    random = np.random.default_rng(seed)
    points = walk(maze, round(duration_s / STEP_S) + 2, random)
    brain = Brain(maze, points, random)
    spikes = Spikes.join([brain.tetrode(group) for group in range(tetrodes)]).in_order()
    spikes = spikes.between(0, duration_s)
    if steps := round(rest_s / STEP_S):
        later, ripples = rest(maze, brain.cells, (duration_s, duration_s + rest_s), random)
        brain.go_on_resting(steps, ripples)
        points = np.vstack([points, np.tile(points.min(axis=0) - _BOX_CM, (steps, 1))])
        spikes, duration_s = Spikes.join([spikes, later]), duration_s + rest_s
    noise = random.normal(0, _MARK_NOISE_UV, spikes.marks.shape).astype(np.float32)

    frames = np.arange(0, duration_s, 1 / _CAMERA_HZ)
    tracked = np.column_stack([np.interp(frames, brain.times, axis) for axis in points.T])
    tracked += random.normal(0, _TRACKING_NOISE_CM, tracked.shape)
    for frame in np.flatnonzero(random.random(len(frames)) < 0.001):
        tracked[frame : frame + random.integers(1, 10)] = np.nan

    ripples, nowhere = brain.ripples, np.full((64, points.shape[1]), np.nan)
    truth = {
        "times": brain.times,
        "position": points,
        "theta_rad": brain.theta_rad,
        "ripples": np.array([ripple[:2] for ripple in ripples]).reshape(-1, 2),
        "replay_arms": np.array([ripple.arm for ripple in ripples], str),
        "replay_paths": np.array([nowhere if each.path is None else each.path for each in ripples]),
        "spike_widths": spikes.widths,
        **({"spike_times": spikes.times} if probe else {}),
    }
    wide_band, channels = None, tetrodes * (CHANNELS_A_TETRODE if probe else 4)
    if signal:
        sources = on_probe(spikes, channels) if probe else (spikes, 4 * spikes.groups)
        samples = WideBand(brain, *sources, channels // 4, duration_s, random)
        gains = np.full(channels, GAIN_UV, np.float32)
        wide_band = Signal(samples, RATE_HZ, 0.0, gains, tuple(range(channels)))
    stored = Spikes.of(spikes.times, spikes.groups, spikes.marks + noise, spikes.units)
    return Recording(
        Path(f"simulated {space if isinstance(space, str) else space.kind}"),
        signal=wide_band,
        spikes=Spikes.of() if probe else stored,
        geometry=probe_geometry(channels) if probe else None,
        position_times=frames,
        position=tracked,
        space=maze.space,
        truth=truth,
    )
