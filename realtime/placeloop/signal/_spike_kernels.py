"""Compiled spike detection. Inner loops run across channels, so they vectorise."""

from typing import NamedTuple

import numpy as np

from placeloop.core.compiled import f32, strict_kernel
from placeloop.core.messages import Array

MAX_SAMPLE_UV = 1e6  # beyond any amplifier's range
_FLAT_UV = 1e-3  # a stuck channel says nothing about its noise
_RINGING = 0.5
_MEDIAN_PER_SD = 0.6745


class Layout(NamedTuple):
    """What never changes. A *lane* is one channel of one group; durations are in samples."""

    rows: Array  # each lane's row in the block
    alive: Array  # 1, or 0 for a dead channel
    group_starts: Array  # group g has lanes group_starts[g]:group_starts[g + 1]
    sections: Array  # second-order sections, as SciPy gives them
    common_reference: bool
    threshold_uv: float  # 0 to scale with the noise
    threshold_sd: float
    noise_step: float
    warmup: int
    trough_search: int
    peak_search: int
    coincidence: int
    artefact_groups: int
    neighbours: Array  # on a probe, each lane's nearby lanes, padded with -1; else no columns
    places: Array  # on a probe, each lane's x and y in the units of a mark


class State(NamedTuple):
    offsets: Array  # each lane's first sample, taken off so that the filter starts at rest
    held: Array  # the latest usable sample
    delays: Array  # (sections, 2, lanes)
    medians: Array  # running median of |filtered|
    depths: Array  # the trough that counts as a spike, negative
    history: Array  # (ring, lanes) of filtered samples
    onsets: Array  # (ring,) number of groups that crossed at each sample
    due: Array  # per group, the sample at which its waveform is complete; -1 when idle
    latest: Array  # (groups, 2): the sample and depth of the latest spike


@strict_kernel
def detect(
    data: Array, first: int, layout: Layout, state: State, found: Array, marks: Array
) -> int:
    """Fill `found` with (sample, group, width) and `marks` with amplitudes; return the count."""
    rows, alive, starts, sections = layout.rows, layout.alive, layout.group_starts, layout.sections
    offsets, held, delays, medians, depths, history, onsets, due, latest = state
    lanes, ring, count = len(rows), len(history) - 1, 0
    value = np.empty(lanes, np.float32)
    share = f32(1 / max(alive.sum(), 1))
    per_median = f32(-layout.threshold_sd / _MEDIAN_PER_SD)
    soonest, on_probe = 0, layout.neighbours.shape[1] > 0

    for column in range(data.shape[1]):
        now = first + column
        slot, previous = now & ring, (now - 1) & ring
        for lane in range(lanes):
            value[lane] = data[rows[lane], np.uint64(column)]
        for lane in range(lanes):
            held[lane] = value[lane] if abs(value[lane]) < f32(MAX_SAMPLE_UV) else held[lane]
        if now == 0:
            for lane in range(lanes):
                offsets[lane] = held[lane]
        for lane in range(lanes):
            value[lane] = (held[lane] - offsets[lane]) * alive[lane]
        if layout.common_reference:
            mean = value.sum() * share
            for lane in range(lanes):
                value[lane] -= mean * alive[lane]

        for section in range(len(sections)):
            b0, b1, b2 = sections[section, 0], sections[section, 1], sections[section, 2]
            a1, a2 = sections[section, 4], sections[section, 5]
            for lane in range(lanes):
                x = value[lane] + f32(1e-12)  # a flat channel must not decay into denormals
                y = b0 * x + delays[section, 0, lane]
                delays[section, 0, lane] = b1 * x - a1 * y + delays[section, 1, lane]
                delays[section, 1, lane] = b2 * x - a2 * y
                value[lane] = y

        if layout.threshold_uv == 0:
            step = f32(max(3 / (now + 10), layout.noise_step))
            for lane in range(lanes):
                change = step if abs(value[lane]) > medians[lane] else -step
                change = change if abs(value[lane]) > f32(_FLAT_UV) else f32(0)
                medians[lane] = max(medians[lane] * (f32(1) + change), f32(0.5))
                depths[lane] = per_median * medians[lane]

        crossings = np.int32(0)
        for lane in range(lanes):
            history[slot, lane] = value[lane]
        for lane in range(lanes):
            crossed = (value[lane] < depths[lane]) & (history[previous, lane] >= depths[lane])
            crossings = np.int32(crossings | np.int32(crossed))

        onsets[slot] = 0
        if now < layout.warmup or (crossings == 0 and now < soonest):
            continue
        soonest = now + len(history)
        for group in range(len(due)):
            if due[group] == now:
                depth = _measure(group, now, layout, history, onsets, found[count], marks[count])
                # The filter rings after a large spike, which must not count as a small one.
                soon = now - latest[group, 0] < 2 * (layout.trough_search + layout.peak_search)
                if depth > (_RINGING * latest[group, 1] if soon else 0.0):
                    latest[group, 0], latest[group, 1] = now, depth
                    count += not on_probe or _localise(group, now, layout, history, marks[count])
                due[group] = -1
            elif due[group] < 0 and crossings:
                for lane in range(starts[group], starts[group + 1]):
                    if value[lane] < depths[lane] <= history[previous, lane]:
                        due[group] = now + layout.trough_search + layout.peak_search
                        onsets[slot] += 1
                        break
            if due[group] >= 0:
                soonest = min(soonest, due[group])
    return count


@strict_kernel
def _measure(
    group: int, now: int, layout: Layout, history: Array, onsets: Array, found: Array, mark: Array
) -> float:
    """Describe the waveform that is complete at `now`. Returns its depth; 0 for an artefact."""
    ring = len(history) - 1
    onset = now - layout.trough_search - layout.peak_search
    together = 0
    for sample in range(onset - layout.coincidence, onset + layout.coincidence + 1):
        together += onsets[sample & ring]
    if together >= layout.artefact_groups:
        return 0.0

    first, last = layout.group_starts[group], layout.group_starts[group + 1]
    trough, deepest = onset, first
    for sample in range(onset, onset + layout.trough_search + 1):
        for lane in range(first, last):
            if history[sample & ring, lane] < history[trough & ring, deepest]:
                trough, deepest = sample, lane
    peak = trough
    for sample in range(trough, trough + layout.peak_search + 1):
        if history[sample & ring, deepest] > history[peak & ring, deepest]:
            peak = sample

    found[0], found[1], found[2] = now, group, peak - trough
    mark[:] = np.nan
    for lane in range(first, last):
        mark[lane - first] = -history[trough & ring, lane] * layout.alive[lane]
    return -float(history[trough & ring, deepest])


@strict_kernel
def _localise(lane: int, now: int, layout: Layout, history: Array, mark: Array) -> bool:
    """Whether this lane has the spike's deepest trough. If so, `mark` becomes its place and size.

    The place is the mean of the nearby lanes', weighted by their squared depth. The sizes are
    this lane's depth, and the mean of those of its neighbours.
    """
    ring, reach = len(history) - 1, layout.trough_search
    trough = onset = now - reach - layout.peak_search
    for sample in range(onset, onset + reach + 1):
        if history[sample & ring, lane] < history[trough & ring, lane]:
            trough = sample
    depth, weights, around, count = -history[trough & ring, lane], 0.0, 0.0, 0
    mark[:2] = 0
    for other in layout.neighbours[lane]:
        if other < 0:
            break
        for sample in range(trough - reach, trough + reach + 1):
            rival = -history[sample & ring, other]
            if rival > depth or (rival == depth and other < lane):
                return False
        size = -history[trough & ring, other]
        weight = max(size, 0) ** 2
        weights, around, count = weights + weight, around + size, count + 1
        mark[0] += weight * layout.places[other, 0]
        mark[1] += weight * layout.places[other, 1]
    mark[0], mark[1] = mark[0] / weights, mark[1] / weights
    mark[2], mark[3] = depth, (around - depth) / max(count - 1, 1)
    return True
