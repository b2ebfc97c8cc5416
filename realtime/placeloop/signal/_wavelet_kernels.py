"""Compiled wavelets. Channels lie side by side in tiles, so inner loops vectorise across them."""

from typing import NamedTuple

import numpy as np

from placeloop.core.compiled import f32, kernel, strict_kernel
from placeloop.core.messages import Array
from placeloop.signal._spike_kernels import MAX_SAMPLE_UV


class Octaves(NamedTuple):
    """The recent signal at each rate. Sample n of level L is in row starts[L] + (n & masks[L])."""

    rings: Array  # (tiles, rows, lanes)
    starts: Array
    masks: Array
    half_band: Array  # from the centre tap outwards


class Filters(NamedTuple):
    """Each band's wavelet, from its centre outwards, and where in a frame it is evaluated."""

    levels: Array
    reaches: Array  # taps on each side of the centre
    taps: Array  # (bands, taps, 2): the even real part and the odd imaginary part
    points: Array
    spacings: Array  # between points, in samples of the band's level
    lookbacks: Array  # from the frame's last sample to the middle point, in input samples


@strict_kernel
def load(data: Array, rows: Array, first: int, offsets: Array, held: Array, top: Array) -> None:
    """Put samples into the ring `top`. An unusable one repeats the last that was usable."""
    lanes, mask = top.shape[2], top.shape[1] - 1
    for channel in range(len(rows)):
        source, ring = data[rows[channel]], top[channel // lanes, :, channel % lanes]
        value, offset = held[channel], offsets[channel]
        for column in range(len(source)):
            if abs(source[column]) < f32(MAX_SAMPLE_UV):
                value = source[column]
                if np.isnan(offset):
                    offset = value  # so that the filters start at rest
            ring[(first + column) & mask] = f32(0) if np.isnan(offset) else value - offset
        held[channel], offsets[channel] = value, offset


@kernel
def decimate(octaves: Octaves, first: int, last: int) -> None:
    """Carry the input samples [first, last) down through every level."""
    rings, starts, masks, taps = octaves
    reach = len(taps) - 1
    total = np.empty(rings.shape[2], np.float32)
    for ring in rings:
        begin, end = first, last
        for level in range(1, len(starts)):
            begin, end = (begin + 1) // 2, (end + 1) // 2
            above, mask = starts[level - 1], masks[level - 1]
            for sample in range(begin, end):
                centre = 2 * sample - reach
                middle, weight = ring[above + (centre & mask)], taps[0]
                for lane in range(len(total)):
                    total[lane] = weight * middle[lane]
                for tap in range(1, reach + 1, 2):  # a half-band filter's other taps are 0
                    early = ring[above + ((centre - tap) & mask)]
                    late, weight = ring[above + ((centre + tap) & mask)], taps[tap]
                    for lane in range(len(total)):
                        total[lane] += weight * (early[lane] + late[lane])
                out = ring[starts[level] + (sample & masks[level])]
                for lane in range(len(total)):
                    out[lane] = total[lane]


@kernel
def mean_power(octaves: Octaves, filters: Filters, newest: int, out: Array) -> None:
    """Fill `out`, of (tiles, bands, lanes), for the frame whose last sample is `newest`."""
    lanes = out.shape[2]
    real, imaginary = np.empty(lanes, np.float32), np.empty(lanes, np.float32)
    for tile in range(len(out)):
        ring = octaves.rings[tile]
        for band in range(out.shape[1]):
            level, points, power = filters.levels[band], filters.points[band], out[tile, band]
            start, mask, taps = octaves.starts[level], octaves.masks[level], filters.taps[band]
            spacing, share = filters.spacings[band], f32(1 / points)
            first = (newest - filters.lookbacks[band]) / (1 << level) - (points - 1) / 2 * spacing
            power[:] = 0
            for point in range(points):
                centre = int(np.floor(first + point * spacing + 0.5001))
                middle, weight = ring[start + (centre & mask)], taps[0, 0]
                for lane in range(lanes):
                    real[lane], imaginary[lane] = weight * middle[lane], 0
                for tap in range(1, filters.reaches[band] + 1):
                    early = ring[start + ((centre - tap) & mask)]
                    late = ring[start + ((centre + tap) & mask)]
                    even, odd = taps[tap, 0], taps[tap, 1]
                    for lane in range(lanes):
                        before, after = early[lane], late[lane]
                        real[lane] += even * (after + before)
                        imaginary[lane] += odd * (after - before)
                for lane in range(lanes):
                    power[lane] += share * (real[lane] ** 2 + imaginary[lane] ** 2)
