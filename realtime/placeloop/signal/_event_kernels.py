"""Compiled kernels of the ripple, burst and theta detectors. All arithmetic is float64."""

import numpy as np

from placeloop.core.compiled import strict_kernel
from placeloop.core.messages import Array
from placeloop.signal._spike_kernels import MAX_SAMPLE_UV

# The rows of a reading. A band's output is followed by its quadrature.
POWER, REPEATS, OUTPUT, FLANK = 0, 1, 2, 4
_SMOOTHING = 0.4  # a tick: about 4 ms


@strict_kernel
def filter_and_sample(
    data: Array,
    rows: Array,
    sections: Array,
    smoothing: float,
    rotations: Array,
    delays: Array,
    memory: Array,
    ends: Array,
    out: Array,
) -> None:
    """Filter in two bands of two `sections` each, and note a reading after ends[i] samples.

    A band's quadrature q comes from two successive outputs y, and is exact at its centre of
    `rotations` radians a sample. The power is the first band's y² + q², smoothed. A row of `memory`
    holds a channel's first sample, latest usable sample, its repeats, the power, and each band's y.
    """
    cosines, scales = np.cos(rotations), 1 / np.sin(rotations)
    cosine, scale = cosines[0], scales[0]
    for lane, row in enumerate(rows):
        # In local variables the state stays in registers, and the second band costs little.
        first, held, repeats, power, inside, outside = memory[lane]
        a0, a1, b0, b1, c0, c1, d0, d1 = delays[lane]
        tick = 0
        for column in range(data.shape[1]):
            sample = float(data[row, column])
            if abs(sample) < MAX_SAMPLE_UV:
                first = sample if np.isnan(first) else first
                repeats = repeats + 1 if sample - first == held else 0.0
                held = sample - first
            else:
                repeats += 1
            inside_before, outside_before = inside, outside
            inside, a0, a1 = _biquad(held, sections, 0, a0, a1)
            inside, b0, b1 = _biquad(inside, sections, 1, b0, b1)
            outside, c0, c1 = _biquad(held, sections, 2, c0, c1)
            outside, d0, d1 = _biquad(outside, sections, 3, d0, d1)
            quadrature = (inside_before - inside * cosine) * scale
            power += smoothing * (inside**2 + quadrature**2 + 1e-30 - power)
            while tick < len(ends) and ends[tick] == column + 1:
                out[tick, POWER, lane], out[tick, REPEATS, lane] = power, repeats
                out[tick, OUTPUT, lane], out[tick, OUTPUT + 1, lane] = inside, quadrature
                out[tick, FLANK, lane] = outside
                out[tick, FLANK + 1, lane] = (outside_before - outside * cosines[1]) * scales[1]
                tick += 1
        for index, each in enumerate((first, held, repeats, power, inside, outside)):
            memory[lane, index] = each
        for index, each in enumerate((a0, a1, b0, b1, c0, c1, d0, d1)):
            delays[lane, index] = each


@strict_kernel
def _biquad(
    x: float, sections: Array, row: int, near: float, far: float
) -> tuple[float, float, float]:
    """One sample through a section in transposed direct form II: its output and both delays."""
    x += 1e-30  # a flat channel must not decay into denormals
    y = sections[row, 0] * x + near
    near = sections[row, 1] * x - sections[row, 4] * y + far
    return y, near, sections[row, 2] * x - sections[row, 5] * y


@strict_kernel
def pool(
    reading: Array, well: Array, used: Array, stuck_after: float, envelopes: Array, powers: Array
) -> float:
    """Fill `envelopes` with each channel's (NaN unless it is `well`), and last with √Σ power.

    For the `used` channels' analytic signals z, `powers` (µV²) follows mean |z|² in the band and in
    its flank, |mean z|² in each, and (mean |z|)² in the flank. Returns the share of Σ power that is
    in channels which have repeated a sample `stuck_after` times.
    """
    total = band = flank = sizes = stuck = count = 0.0
    band_sum = flank_sum = 0j
    for lane in range(len(used)):
        envelopes[lane] = np.sqrt(reading[POWER, lane]) if well[lane] else np.nan
        if used[lane]:
            inside = complex(reading[OUTPUT, lane], reading[OUTPUT + 1, lane])
            outside = complex(reading[FLANK, lane], reading[FLANK + 1, lane])
            total, count = total + reading[POWER, lane], count + 1
            band, band_sum = band + _square(inside), band_sum + inside
            flank, flank_sum = flank + _square(outside), flank_sum + outside
            sizes += np.sqrt(_square(outside))
            stuck += reading[POWER, lane] if reading[REPEATS, lane] >= stuck_after else 0.0
    envelopes[-1] = np.sqrt(total)
    sums = band * count, flank * count, _square(band_sum), _square(flank_sum), sizes**2
    for index, each in enumerate(sums):
        powers[index] += _SMOOTHING * (each / count**2 - powers[index])
    return stuck / total


@strict_kernel
def _square(z: complex) -> float:
    return z.real**2 + z.imag**2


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
