"""What a tracker saw, and from that the animal's position on a recording's clock."""

import re
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Ttl
from placeloop.core.settings import suggest
from placeloop.recordings.reading import Reading
from placeloop.recordings.recording import Markers, Recording
from placeloop.spaces._path_kernels import MAX_SPEED_CM_S

CM_PER_UNIT = {
    name: size
    for prefix, symbol, size in (("", "m", 100.0), ("centi", "cm", 1.0), ("milli", "mm", 0.1))
    for name in (symbol, *(prefix + word for word in ("meter", "meters", "metre", "metres")))
}
_LED = re.compile(r"(led)? ?([12]|red|green|blue|front|back)? ?(led)?")
_LEAST_JUMP_CM = 25.0
_SPARE_PULSES = 2  # a camera is often triggered once or twice after its last saved frame


def with_position(
    recording: Recording, markers: Markers, reading: Reading, allow_pixels: bool
) -> Recording:
    notes: list[str] = []
    chosen = [_trusted(markers, name, reading, notes) for name in _choose(markers, reading, notes)]
    scale = 1 / reading.pixels_per_cm if reading.pixels_per_cm else markers.cm_per_unit
    if scale is None:
        remark = "its positions are in pixels; give their scale with --pixels-per-cm."
        if not allow_pixels:
            raise InputError(f"{markers.origin}: {remark}")
        notes.append(remark)
    times = _on_clock(markers, recording, reading, notes)
    order = np.argsort(times, kind="stable")
    times, chosen = times[order], [points[order] * (scale or 1) for points in chosen]
    if jumps := scale and sum(_drop_jumps(times, points) for points in chosen):
        notes.append(f"{jumps} tracked points jump away and back, and count as lost.")
    position, heading = _head(times, *chosen) if len(chosen) == 2 else (chosen[0], None)
    return replace(
        recording, position_times=times, position=position, heading=heading, in_pixels=not scale
    ).noting(*notes)


def _choose(markers: Markers, reading: Reading, notes: list[str]) -> list[str]:
    known = {name.casefold(): name for name in markers.points}
    if reading.body_part:
        wanted = [name.strip().casefold() for name in reading.body_part.split(",")]
        if unknown := [name for name in wanted if name not in known]:
            raise InputError(
                f'{markers.origin}: has no --body-part "{unknown[0]}"; {suggest(unknown[0], known)}'
            )
        if len(wanted) > 2:
            raise InputError("--body-part takes one name, or two as in FRONT,BACK.")
        return [known[name] for name in wanted]
    if len(known) == 1 or "" in known:
        return [known.get("", next(iter(markers.points)))]
    if len(known) > 2 or not all(map(_LED.fullmatch, known)):
        raise InputError(
            f"{markers.origin}: has several markers; choose one with --body-part, or two as "
            f"FRONT,BACK: {', '.join(markers.points)}."
        )
    names = sorted(markers.points, key=lambda name: "back" in name.casefold())
    seen = [name for name in names if np.isfinite(markers.points[name]).any()] or names[:1]
    if len(seen) == 2:
        notes.append(f"heading points from {seen[1]} to {seen[0]}; --body-part sets the order.")
    return seen


def _trusted(markers: Markers, name: str, reading: Reading, notes: list[str]) -> Array:
    points = markers.points[name].astype(float)
    points[~(np.abs(points) < 1e9).all(axis=1)] = np.nan
    if name in markers.scores and (doubted := markers.scores[name] < reading.min_likelihood).any():
        points[doubted] = np.nan
        notes.append(f"{doubted.sum()} points of {name} are below --min-likelihood.")
    return points


def _on_clock(markers: Markers, recording: Recording, reading: Reading, notes: list[str]) -> Array:
    count, offset = len(next(iter(markers.points.values()))), reading.position_offset
    frames = np.arange(count) if markers.frames is None else markers.frames
    if reading.camera_line:
        return _pulse_times(markers, frames, recording, reading)
    if reading.frame_rate:
        if offset is None:
            offset = (recording.neural_span() or (0.0, 0.0))[0]
            notes.append(
                f"frame 0 is put at the start, {offset:.3f} s; --position-offset moves it."
            )
        return offset + frames / reading.frame_rate
    if markers.times is None:
        raise InputError(
            f"{markers.origin}: has frames but no times. Give the camera's TTL line with "
            "--camera-line, or --frame-rate and --position-offset."
        )
    if not markers.dated:
        return markers.times + (offset or 0)
    if offset is not None:
        return markers.times - markers.times.min() + offset
    if markers.dated == "unknown" or recording.epoch is None:
        raise InputError(
            f"{markers.origin}: its times are dates, which cannot be placed on this recording's "
            "clock. Give the first row's time in seconds with --position-offset, or --camera-line."
        )
    notes.append("positions are aligned by the computers' clocks; --camera-line is more exact.")
    return markers.times - recording.epoch


def _pulse_times(markers: Markers, frames: Array, recording: Recording, reading: Reading) -> Array:
    offset = reading.position_offset
    pulses = [
        edge.time
        for edge in recording.changes
        if isinstance(edge, Ttl) and edge.high and edge.line == reading.camera_line
        if offset is None or edge.time >= offset
    ]
    spare = len(pulses) - int(frames.max(initial=0)) - 1
    if spare < 0 or (spare > _SPARE_PULSES and offset is None):
        raise InputError(
            f"{markers.origin}: has {len(pulses) - spare} frames, but line {reading.camera_line} "
            f"has {len(pulses)} pulses. Check --camera-line, which counts from 1. If the camera "
            "was triggered beyond its file, give the first frame's time with --position-offset."
        )
    return np.array(pulses)[frames.astype(np.int64)]


def _drop_jumps(times: Array, points: Array) -> int:
    """Lose the points that lie further from their neighbours than an animal could have gone."""
    rows = np.flatnonzero(np.isfinite(points[:, 0]))
    if len(rows) < 7:
        return 0
    usual = median_filter(points[rows], (7, 1), mode="nearest")
    reach = np.maximum(MAX_SPEED_CM_S * np.gradient(times[rows]), _LEAST_JUMP_CM)
    jumped = rows[np.linalg.norm(points[rows] - usual, axis=1) > reach]
    points[jumped] = np.nan
    return len(jumped)


def _head(times: Array, front: Array, back: Array) -> tuple[Array, Array | None]:
    """The point between two markers, and the heading. While one is hidden, the other stands in."""
    half = (front - back) / 2
    both = np.isfinite(half[:, 0])
    if not both.any():
        return np.where(np.isfinite(front), front, back), None
    bridged = np.column_stack([np.interp(times, times[both], axis[both]) for axis in half.T])
    position = np.where(np.isfinite(front), front - bridged, back + bridged)
    return position, np.arctan2(half[:, 1], half[:, 0]) if half.shape[1] == 2 else None
