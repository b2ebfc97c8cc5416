"""Compiled arithmetic over states: smoothing, likelihood, filtering. All arrays are float32."""

import numpy as np

from placeloop.core.compiled import exp32, f32, kernel, log32, strict_kernel
from placeloop.core.messages import Array

# Floors far below anything that matters. Their product is still a normal float32.
_LEAST_LOG_LIKELIHOOD = -40.0
_LEAST_PRIOR = 1e-18


@kernel
def add_product(stretches: Array, values: Array, scale: float, source: Array, out: Array) -> None:
    """out += scale * matrix @ source, for a matrix held as Diagonals."""
    factor = f32(scale)
    for index in range(len(stretches)):
        row, column = stretches[index, 0], stretches[index, 1]
        first, length = stretches[index, 2], stretches[index, 3]
        for step in range(length):
            out[row + step] += factor * values[first + step] * source[column + step]


@kernel
def smooth(
    histogram: Array, passes: Array, stretches: Array, values: Array, mixing: Array, out: Array
) -> None:
    """Smooth over bins with each matrix in turn, then over headings. Zeroes `histogram`.

    The stretches of matrix i are passes[i]:passes[i + 1].
    """
    headings = len(mixing)
    source, target = histogram.reshape(headings, -1), out.reshape(headings, -1)
    for heading in range(headings):
        plane, spare = source[heading], target[heading]
        for index in range(len(passes) - 1):
            spare[:] = 0
            add_product(stretches[passes[index] : passes[index + 1]], values, 1.0, plane, spare)
            plane, spare = spare, plane
        if len(passes) % 2 == 0:
            for place in range(len(plane)):
                spare[place] = plane[place]
    out[:] = 0
    for heading in range(headings):
        for other in range(headings):
            weight = mixing[heading, other]
            for place in range(source.shape[1]):
                target[heading, place] += weight * source[other, place]
    histogram[:] = 0


@strict_kernel
def count_marks(marks: Array) -> Array:
    """Each spike's number of channels, leaving out NaN padding."""
    counts = np.zeros(len(marks), np.int64)
    for row in range(len(marks)):
        for channel in range(marks.shape[1]):
            counts[row] += not np.isnan(marks[row, channel])
    return counts


@kernel
def add_log_rate(
    spikes: Array, extra: float, per_second: Array, offset: float, log_likelihood: Array
) -> None:
    for state in range(len(spikes)):
        rate = (spikes[state] + f32(extra)) * per_second[state] + f32(offset)
        log_likelihood[state] += log32(rate)


@kernel
def to_likelihood(log_likelihood: Array, weight: float, allowed: Array) -> None:
    """In place, exp(weight * log likelihood) scaled to a peak of 1; 0 where not allowed."""
    peak = f32(-3e38)
    for state in range(len(allowed)):
        peak = max(peak, log_likelihood[state] if allowed[state] > 0 else f32(-3e38))
    for state in range(len(allowed)):
        exponent = min((log_likelihood[state] - peak) * f32(weight), f32(0))
        value = exp32(max(exponent, f32(_LEAST_LOG_LIKELIHOOD)))
        log_likelihood[state] = value if allowed[state] > 0 else f32(0)


@kernel
def update_modes(
    moving: Array,
    jumping: Array,
    likelihood: Array,
    anywhere: Array,
    enter: float,
    leave: float,
    posterior: Array,
) -> float:
    """Switch modes, apply Bayes' rule and sum over headings. Returns P(jumping)."""
    leap = f32(enter) * moving.sum() + f32(1 - leave) * jumping.sum()
    total = jumped = f32(0)
    for state in range(len(moving)):
        prior = f32(1 - enter) * moving[state] + f32(leave) * jumping[state]
        moving[state] = max(prior, f32(_LEAST_PRIOR)) * likelihood[state]
        jumping[state] = leap * anywhere[state] * likelihood[state]
        total += moving[state] + jumping[state]
        jumped += jumping[state]
    scale = f32(1) / total
    bins = len(posterior)
    posterior[:] = 0
    for first in range(0, len(moving), bins):
        moving_plane, jumping_plane = moving[first : first + bins], jumping[first : first + bins]
        for place in range(bins):
            moving_plane[place] *= scale
            jumping_plane[place] *= scale
            posterior[place] += moving_plane[place] + jumping_plane[place]
    return float(jumped * scale)
