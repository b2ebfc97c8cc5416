"""Finding where a recording has no neural data, although nothing in it says so."""

from dataclasses import replace

import numpy as np

from placeloop.core.messages import Array, Gap
from placeloop.recordings.recording import Recording

# Real populations of 16 to 25 Hz fall silent for up to 110 of their mean intervals.
_SILENT_INTERVALS, _SILENT_BINS, _LEAST_SILENCE_S = 200, 10, 1.0
_LONGEST_COUNTED_S = 10.0  # so that the holes themselves hardly lower the rate
_MARGIN_INTERVALS = 2


def with_dropouts(recording: Recording, spikes: bool, signal: bool) -> Recording:
    """The recording with a Gap wherever it lacks the `spikes` or the `signal` that is needed."""
    start, end = recording.span()
    holes = _silences(recording.spikes.times, start, end) if spikes else []
    if signal and recording.signal:
        holes += [(start, recording.signal.start), (recording.signal.end, end)]
    gaps = [Gap(low, high, "no neural data", edges_kept=True) for low, high in holes if low < high]
    if not gaps:
        return recording
    return replace(recording, changes=sorted([*recording.changes, *gaps], key=lambda c: c.time))


def _silences(times: Array, start: float, end: float) -> list[tuple[float, float]]:
    """The stretches without a spike that are far too long for this population, binned or not."""
    intervals = np.diff(times)
    distinct = intervals[intervals > 0].clip(max=_LONGEST_COUNTED_S)
    if not len(distinct):
        return [] if len(times) else [(start, end)]
    mean_s, margin_s = distinct.sum() / len(intervals), _MARGIN_INTERVALS * distinct.mean()
    limit_s = max(_SILENT_INTERVALS * mean_s, _SILENT_BINS * np.median(distinct), _LEAST_SILENCE_S)
    edges = np.concatenate([[start - margin_s], times, [end + margin_s]])
    rows = np.flatnonzero(np.diff(edges) > limit_s)
    return [(float(edges[row] + margin_s), float(edges[row + 1] - margin_s)) for row in rows]
