"""The last twenty seconds: position with the posterior and stimuli, error, and detector levels."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt

from placeloop.core import palette
from placeloop.live.tally import RUNNING_CM_S
from placeloop.monitor import drawing
from placeloop.monitor.feed import HISTORY_S, Feed
from placeloop.spaces import Space, Track, along, along_axis, along_marginal
from placeloop.spaces.scoring import errors_cm, true_positions

_COLUMNS = 1000
_COLUMN_S = HISTORY_S / _COLUMNS
STIMULI = {"delivered": ("t", palette.GREEN), "held": ("x", palette.GREY)}


def _time_plot(**labels: str) -> Any:
    plot = drawing.new_plot(**labels)
    plot.setXRange(-HISTORY_S, 0, padding=0)
    plot.setLimits(xMin=-HISTORY_S, xMax=0, minXRange=0.5)
    plot.setMouseEnabled(True, False)
    return plot


class HistoryPlot:
    def __init__(self, space: Space, decoders: list[str]) -> None:
        self._space = space
        _, self._low, self._high = along_axis(space)
        self.widget = _time_plot()
        self.widget.setYRange(self._low, self._high + 0.12 * (self._high - self._low), padding=0.01)
        self._image = drawing.add_image(self.widget)
        drawing.label_arms(self.widget, space, space.arm_bins if isinstance(space, Track) else {})
        places = along_marginal(space, np.ones((1, len(space.centers)))).shape[1]
        self._strip, self._column = np.full((places, _COLUMNS), drawing.OUTSIDE, np.uint8), 0
        self.paths = {
            name: drawing.add_curve(self.widget, colour)
            for name, colour in drawing.path_colours(decoders).items()
        }
        self.stimuli = {
            name: pg.ScatterPlotItem(symbol=symbol, brush=colour, pen=None, size=11)
            for name, (symbol, colour) in STIMULI.items()
        }
        for item in self.stimuli.values():
            self.widget.addItem(item)

    def refresh(self, feed: Feed, decoder: str) -> None:
        for time, posterior in feed.posteriors[decoder]:
            column = math.floor(time / _COLUMN_S)
            if shift := min(abs(column - self._column), _COLUMNS):
                self._strip[:, :-shift], self._column = self._strip[:, shift:], column
                # A long pause is left blank; a decoder's own step is filled in.
                self._strip[:, -shift:] = drawing.OUTSIDE
                shades = drawing.shades(along_marginal(self._space, posterior[None])[0])
                self._strip[:, -(shift if shift * _COLUMN_S <= 2 else 1) :] = shades[:, None]
        left = (self._column + 1) * _COLUMN_S - HISTORY_S - feed.now
        area = QRectF(left, self._low, HISTORY_S, self._high - self._low)
        self._image.setImage(self._strip, autoLevels=False, rect=area)
        start = feed.now - HISTORY_S
        for name, curve in self.paths.items():
            rows = feed.series[name].since(start, 1 + self._space.centers.shape[1])
            places = along(self._space, rows[:, 1:])
            joined = drawing.without_jumps(places[:, None]) & (np.diff(rows[:, 0], append=0) < 2)
            curve.setData(rows[:, 0] - feed.now, np.nan_to_num(places), connect=joined)
        for name, item in self.stimuli.items():
            times = feed.series[name].since(start, 1)[:, 0] - feed.now
            above = (0.09 if name == "delivered" else 0.03) * (self._high - self._low)
            item.setData(times, np.full(len(times), self._high + above))


class ErrorPlot:
    """The error while the animal runs."""

    def __init__(self, space: Space, decoders: list[str]) -> None:
        self._space = space
        self.widget = _time_plot(left="Error (cm)")
        self.widget.setYRange(0, 50)
        colours = list(drawing.path_colours(decoders).items())[:-1]
        self.errors = {name: drawing.add_curve(self.widget, colour) for name, colour in colours}

    def refresh(self, feed: Feed) -> None:
        start, width = feed.now - HISTORY_S, 1 + self._space.centers.shape[1]
        tracked = feed.series["tracked"].since(start, width)
        for name, curve in self.errors.items():
            rows = feed.series[name].since(start, width)
            truth = true_positions(
                (tracked[:, 0], tracked[:, 1:]), rows[:, 0], RUNNING_CM_S, self._space
            )
            errors = errors_cm(self._space, rows[:, 1:], truth)
            joined = np.isfinite(errors + np.append(errors[1:], np.nan)[: len(errors)])
            curve.setData(rows[:, 0] - feed.now, np.nan_to_num(errors), connect=joined)


class LevelPlot:
    """A ripple or burst detector's level, with its threshold."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.widget = _time_plot(left=f"{name.capitalize()} (SD)")
        self.trace = drawing.add_curve(self.widget, palette.BLUE)
        pen = pg.mkPen(palette.ORANGE, style=Qt.PenStyle.DashLine)
        self.threshold = self.widget.addLine(y=0, pen=pen)

    def refresh(self, feed: Feed) -> None:
        level = feed.status and feed.status.thresholds[f"{self._name}.threshold_sd"]
        if level and level != self.threshold.value():
            self.threshold.setValue(level)
            self.widget.setYRange(-1, 3 * level, padding=0.05)
        rows = feed.series[self._name].since(feed.now - HISTORY_S, 2)
        self.trace.setData(rows[:, 0] - feed.now, rows[:, 1].copy())
