"""Compiled kernels of the ripple, burst and theta detectors. All arithmetic is float64."""

import numpy as np

from placeloop.core.compiled import strict_kernel
from placeloop.core.messages import Array
from placeloop.signal._spike_kernels import MAX_SAMPLE_UV

_BASELINE_CLIP_SD = 6.0  # one artefact must not deafen a detector for a minute


@strict_kernel
def filter_and_sample(
    data: Array,
    rows: Array,
    sections: Array,
    smoothing: float,
    rotation: float,
    delays: Array,
    memory: Array,
    ends: Array,
    out: Array,
) -> None:
    """Band-pass, and note the result after ends[i] samples in out[i].

    With `smoothing` above 0 the result is the smoothed power y² + q². The quadrature q comes from
    two successive outputs, and is exact at the band's centre of `rotation` radians a sample.
    `memory` holds each channel's first sample, latest usable sample, latest output and power.
    """
    cosine, sine = np.cos(rotation), np.sin(rotation)
    tick = 0
    for column in range(data.shape[1]):
        wanted = tick < len(ends) and ends[tick] == column + 1
        for lane in range(len(rows)):
            sample = float(data[rows[lane], column])
            if abs(sample) < MAX_SAMPLE_UV:
                if np.isnan(memory[0, lane]):
                    memory[0, lane] = sample
                memory[1, lane] = sample - memory[0, lane]
            value = memory[1, lane]
            for section in range(len(sections)):
                x = value + 1e-30  # a flat channel must not decay into denormals
                value = sections[section, 0] * x + delays[section, 0, lane]
                first = sections[section, 1] * x - sections[section, 4] * value
                delays[section, 0, lane] = first + delays[section, 1, lane]
                delays[section, 1, lane] = sections[section, 2] * x - sections[section, 5] * value
            quadrature, memory[2, lane] = (memory[2, lane] - value * cosine) / sine, value
            memory[3, lane] += smoothing * (value**2 + quadrature**2 + 1e-30 - memory[3, lane])
            if wanted:
                out[tick, lane] = memory[3, lane] if smoothing > 0 else value
        while tick < len(ends) and ends[tick] == column + 1:
            tick += 1


@strict_kernel
def standardise(values: Array, moments: Array, step: float, settled: bool, scores: Array) -> None:
    """z = (x - mean) / SD against the running moments, which then move `step` towards x."""
    for lane in range(len(values)):
        deviation, spread = values[lane] - moments[0, lane], np.sqrt(moments[1, lane])
        scores[lane] = deviation / spread if spread > 1e-6 else 0.0
        if settled and spread > 1e-6:
            deviation = min(deviation, _BASELINE_CLIP_SD * spread)
        moments[0, lane] += step * deviation
        moments[1, lane] = (1 - step) * (moments[1, lane] + step * deviation**2)


@strict_kernel
def track_phase(
    value: float, coast: bool, pole: complex, steps: Array, responses: Array, state: Array
) -> tuple[float, float, float]:
    """One tick of two complex resonators. Returns phase, amplitude and radians per tick.

    `state` holds both outputs and the smoothed rotation per tick. The filters' known response
    at that rotation, tabulated over `steps`, is divided out.
    """
    before = state[1]
    step = min(max(np.angle(state[2]), steps[0]), steps[-1])
    if coast:
        state[:2] *= np.exp(1j * step)
    else:
        gain = 1 - abs(pole)
        state[0] = pole * state[0] + gain * (value + 1e-30)
        state[1] = pole * state[1] + gain * state[0]
        state[2] += 0.008 * (state[1] * np.conj(before) - state[2])
    index = int((step - steps[0]) / (steps[-1] - steps[0]) * (len(steps) - 1) + 0.5)
    analytic = 2 * state[1] / responses[index]
    return np.angle(analytic), abs(analytic), step
