"""The monitor's three plots: the map, position against time, and error against time."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from scipy.spatial import KDTree

from placeloop.config.space import SpaceConfig
from placeloop.live.tally import RUNNING_CM_S
from placeloop.messages import Array
from placeloop.monitor.feed import HISTORY_S, Feed
from placeloop.offline.scoring import errors_cm, true_positions
from placeloop.spaces import OpenField, Space, Track, build_space
from placeloop.triggers.regions import Region, RegionSettings

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_TRACKED, _REGION = "#000000", "#009E73"
_DECODERS = ("#D55E00", "#CC79A7", "#E69F00", "#56B4E9")
_SHADES = pg.ColorMap([0, 0.5, 1], ["#FFFFFF", "#6BAED6", "#08306B"])
_COLUMNS = 500
_JUMP_CM = 20.0
_TRAIL_S = 2.0
_TRACK_WIDTH_CM = 4.0


class Plots(pg.GraphicsLayoutWidget):
    """The posterior shown is the first decoder's, as the root of its share of the peak."""

    def __init__(self, status: dict[str, Any]) -> None:
        super().__init__()
        self.setBackground("w")
        self.space = space = build_space(SpaceConfig.model_validate(status["space"]))
        self._names = list(status["decoders"])
        self._colours = dict(zip(self._names, cycle(_DECODERS)))
        self._pixels, rectangle = _map_pixels(space)

        self._map = self.addPlot(0, 0, rowspan=2, title="Posterior now")
        self._map.setAspectLocked()
        self._map.setLabels(bottom="x (cm)", left="y (cm)")
        self.posterior = self._add_image(self._map)
        self._map_rectangle = rectangle
        self._draw_maze(status["trigger_config"])
        self._map.setRange(rectangle)

        self._history = self.addPlot(0, 1, title="Posterior, decoded and tracked position")
        on_track = isinstance(space, Track)
        self._history.setLabels(
            left="Along the track, edge after edge (cm)" if on_track else "x (cm)"
        )
        self._strip = self._add_image(self._history)
        self._low = 0.0 if isinstance(space, Track) else rectangle.left()
        self._extent = len(space.centers) * space.bin_cm if on_track else rectangle.width()
        self._history.setYRange(self._low, self._low + self._extent)
        self._stimuli = self._history.plot(
            pen=None, symbol="t", symbolBrush=_REGION, symbolPen=None, symbolSize=11
        )

        self._error = self.addPlot(1, 1, title=f"Error while running above {RUNNING_CM_S:g} cm/s")
        self._error.setLabels(left="Error (cm)", bottom="Time before now (s)")
        self._error.setYRange(0, 60)
        self._error.showGrid(y=True, alpha=0.2)
        for plot in (self._history, self._error):
            plot.setXRange(-HISTORY_S, 0, padding=0)
            plot.getAxis("left").setWidth(55)
        self.ci.layout.setRowStretchFactor(0, 2)
        self.ci.layout.setColumnStretchFactor(0, 4)
        self.ci.layout.setColumnStretchFactor(1, 5)
        self.ci.layout.setRowStretchFactor(1, 1)

        self.paths = {name: self._add_path(colour) for name, colour in self._colours.items()}
        self._tracked = self._add_path(_TRACKED)
        self.errors = {
            name: self._error.plot(pen=pg.mkPen(colour)) for name, colour in self._colours.items()
        }
        legend = pg.LegendItem(colCount=len(self._names) + 2, labelTextColor="k")
        for name, items in [("tracked", self._tracked), *self.paths.items()]:
            legend.addItem(items[0], name)
        legend.addItem(pg.ScatterPlotItem(symbol="t", brush=_REGION, pen=None, size=11), "stimulus")
        self.addItem(legend, 2, 0, colspan=1)
        legend.setMaximumHeight(30)

    def refresh(self, feed: Feed) -> None:
        dims = self.space.centers.shape[1]
        tracked = np.array(feed.tracked).reshape(-1, 1 + dims)
        self._draw_path(self._tracked, tracked, feed.now)
        for name in self._names:
            decoded = np.array(feed.decoded[name]).reshape(-1, 1 + dims)
            self._draw_path(self.paths[name], decoded, feed.now)
            truth = true_positions((tracked[:, 0], tracked[:, 1:]), decoded[:, 0], RUNNING_CM_S)
            errors = errors_cm(self.space, decoded[:, 1:], truth)
            if np.isfinite(errors).any():
                self.errors[name].setData(decoded[:, 0] - feed.now, errors, connect="finite")
            else:
                self.errors[name].setData([], [])
        stimuli = np.array(feed.stimuli).reshape(-1) - feed.now
        self._stimuli.setData(stimuli, np.full(len(stimuli), self._low + self._extent))
        if self._names and feed.posteriors[self._names[0]]:
            self._draw_posteriors(list(feed.posteriors[self._names[0]]), feed.now)

    def _draw_posteriors(self, history: list[tuple[float, Array]], now: float) -> None:
        latest = np.append(_shade(history[-1][1]), np.nan)
        self.posterior.setImage(latest[self._pixels], levels=(0, 1), rect=self._map_rectangle)
        times = np.array([time for time, _ in history])
        columns = np.linspace(max(times[0], now - HISTORY_S), times[-1], _COLUMNS)
        stack = np.array(
            [history[index][1] for index in times.searchsorted(columns).clip(0, len(times) - 1)]
        )
        if isinstance(self.space, OpenField):
            stack = stack.reshape(_COLUMNS, self.space.rows, -1).sum(axis=1)
        area = QRectF(
            columns[0] - now, self._low, max(columns[-1] - columns[0], 1e-3), self._extent
        )
        self._strip.setImage(_shade(stack).T, levels=(0, 1), rect=area)

    def _draw_path(self, items: tuple[Any, Any, Any], rows: Array, now: float) -> None:
        trail, head, trace = items
        points = _on_map(rows[rows[:, 0] > now - _TRAIL_S, 1:])
        trail.setData(*points.T, connect=_without_jumps(points))
        head.setData(*points[-1:].T)
        place = rows[:, 1]
        if isinstance(self.space, Track) and len(rows):
            place = (self.space.nearest_bins(rows[:, 1:]) + 0.5) * self.space.bin_cm
        trace.setData(rows[:, 0] - now, place, connect=_without_jumps(place[:, None]))

    def _add_path(self, colour: str) -> tuple[Any, Any, Any]:
        return (
            self._map.plot(pen=pg.mkPen(colour)),
            self._map.plot(pen=None, symbol="o", symbolBrush=colour, symbolPen="w", symbolSize=12),
            self._history.plot(pen=pg.mkPen(colour)),
        )

    @staticmethod
    def _add_image(plot: Any) -> Any:
        image = pg.ImageItem(axisOrder="row-major")
        image.setColorMap(_SHADES)
        plot.addItem(image)
        return image

    def _draw_maze(self, triggers: list[dict[str, Any]]) -> None:
        space, grey = self.space, pg.mkPen("#999999")
        if isinstance(space, Track):
            for ends in space.ends:
                self._map.plot(*_on_map(ends).T, pen=grey)
        else:
            box = self._map_rectangle
            left, top, right, bottom = box.left(), box.top(), box.right(), box.bottom()
            self._map.plot(
                [left, right, right, left, left], [top, top, bottom, bottom, top], pen=grey
            )
        pen = pg.mkPen(_REGION, width=2, style=Qt.PenStyle.DashLine)
        for region in (each for trigger in triggers for each in _regions(trigger)):
            if region.radius_cm and region.center_cm:
                angles = np.linspace(0, 2 * np.pi, 90)
                ring = region.radius_cm * np.column_stack([np.cos(angles), np.sin(angles)])
                self._map.plot(*(ring + _on_map(np.array([region.center_cm]))).T, pen=pen)
            elif region.polygon_cm:
                self._map.plot(*np.array([*region.polygon_cm, region.polygon_cm[0]]).T, pen=pen)
            else:
                inside = _on_map(space.centers[Region(region, space).mask > 0])
                self._map.plot(
                    *inside.T, pen=None, symbolBrush=_REGION, symbolPen=None, symbolSize=4
                )


def _without_jumps(points: Array) -> Array | str:
    """Which points to join to their successor, so that a jump is not drawn as a journey."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    return np.append(steps < _JUMP_CM, False) if len(points) else "all"


def _shade(posteriors: Array) -> Array:
    return np.sqrt(posteriors / posteriors.max(axis=-1, keepdims=True))


def _on_map(points: Array) -> Array:
    return points if points.shape[1] == 2 else np.column_stack([points, np.zeros(len(points))])


def _map_pixels(space: Space) -> tuple[Array, QRectF]:
    """The bin that each pixel of the map shows, -1 for none, and the area that they cover."""
    if isinstance(space, OpenField):
        size = (space.columns * space.bin_cm, space.rows * space.bin_cm)
        return np.arange(len(space.centers)).reshape(space.rows, -1), QRectF(
            space.origin[0], space.origin[1], *size
        )
    centers = _on_map(space.centers)
    reach = max(_TRACK_WIDTH_CM, space.bin_cm)
    low, high = centers.min(axis=0) - reach, centers.max(axis=0) + reach
    counts = np.ceil((high - low) / (high - low).max() * 300).astype(int)
    axes = [
        a + (np.arange(n) + 0.5) * (b - a) / n for a, b, n in zip(low, high, counts, strict=True)
    ]
    distances, bins = KDTree(centers).query(np.stack(np.meshgrid(*axes), axis=-1))
    return np.where(distances <= reach, bins, -1), QRectF(*low, *(high - low))


def _regions(condition: dict[str, Any]) -> Iterator[RegionSettings]:
    if shape := {key: condition[key] for key in RegionSettings.model_fields if key in condition}:
        yield RegionSettings.model_validate(shape)
    for part in condition.get("of", ()):
        yield from _regions(part)
