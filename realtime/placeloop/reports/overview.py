"""A recording at a glance, so that a misread shows."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from placeloop.core import palette
from placeloop.recordings.recording import Recording, Signal
from placeloop.reports.figures import panels

_MOST_POINTS, _BINS, _MOST_LABELS = 20_000, 120, 16
_MOST_TRACES, _WIDE_BAND_S, _SLOW_SAMPLES = 16, 0.1, 1500


def overview(recording: Recording) -> Figure:
    figure, (path, stretch, course, rates) = panels(2, rows=2, width=6.2, height=3.9)
    figure.suptitle(recording.path.name, parse_math=False)
    if recording.tracked.any():
        _draw_position(path, course, recording)
    else:
        _lacking("No position", path, course)
    if len(recording.spikes):
        _draw_rates(rates, recording)
    else:
        _lacking("No spikes", rates)
    if recording.signal and len(recording.signal.samples):
        _draw_signal(stretch, recording.signal)
    else:
        _lacking("No continuous signal", stretch)
    return figure


def _lacking(text: str, *all_axes: Any) -> None:
    for axes in all_axes:
        axes.text(0.5, 0.5, text, ha="center", va="center")
        axes.set_axis_off()


def _draw_position(path: Any, course: Any, recording: Recording) -> None:
    rows = slice(None, None, -(-len(recording.position) // _MOST_POINTS))
    times, points = recording.position_times[rows], recording.position[rows]
    unit = "pixels" if recording.in_pixels else "cm"
    for name, values, colour in zip("xy", points.T, (palette.BLUE, palette.BLACK), strict=False):
        course.plot(times, values, ".", color=colour, markersize=1, label=name)
    course.set(xlim=recording.span(), xlabel="Time (s)", ylabel=f"Position ({unit})")
    course.legend(markerscale=8, ncols=2, frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    path.set(title=f"Path, {recording.tracked.mean():.0%} tracked", xlabel=f"x ({unit})")
    if points.shape[1] == 2:
        path.plot(*points.T, color=palette.BLUE, linewidth=0.4)
        path.set_ylabel(f"y ({unit})")
        path.set_aspect("equal", "datalim")
    else:
        path.hist(points[np.isfinite(points)], 60, color=palette.BLUE)
        path.set_ylabel("Positions")


def _draw_rates(axes: Any, recording: Recording) -> None:
    spikes, span = recording.spikes, recording.span()
    groups, rows = np.unique(spikes.groups, return_inverse=True)
    limits = [(-0.5, len(groups) - 0.5), span]
    counts, *_ = np.histogram2d(rows, spikes.times, (len(groups), _BINS), limits)
    rates = np.ma.masked_equal(counts, 0) * _BINS / (span[1] - span[0])
    extent = (*span, *limits[0][::-1])
    image = axes.imshow(rates, norm="log", aspect="auto", interpolation="none", extent=extent)
    axes.figure.colorbar(image, label="Spikes a second; white is none")
    shown = range(0, len(groups), -(-len(groups) // _MOST_LABELS))
    names = [recording.electrodes.get(groups[row], str(groups[row])) for row in shown]
    axes.set_yticks(shown, names, parse_math=False)
    axes.set(title="Rate by group", xlabel="Time (s)")


def _draw_signal(axes: Any, signal: Signal) -> None:
    """From its start, which is never in a gap."""
    block = signal.block(
        0, round(_WIDE_BAND_S * signal.rate) * signal.is_wide_band or _SLOW_SAMPLES
    )
    traces = np.ma.masked_invalid(block.data[:_MOST_TRACES])
    spacing = float(f"{6 * np.ma.median(traces.std(axis=1)).item() or 1:.1g}")
    offsets = -spacing * np.arange(len(traces))
    times = block.time + np.arange(traces.shape[1]) / block.rate
    centred = traces - traces.mean(axis=1, keepdims=True)
    axes.plot(times, centred.T + offsets, color=palette.BLUE, linewidth=0.5)
    names = signal.names or [str(each) for each in signal.channels]
    axes.set_yticks(offsets, names[: len(traces)], parse_math=False)
    axes.set(title=f"Channels, {spacing:g} µV apart", xlabel="Time (s)")
