"""All the plots of one run, side by side."""

from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from PySide6.QtWidgets import QComboBox, QGridLayout, QHBoxLayout, QLabel, QVBoxLayout, QWidget

from placeloop.core import palette
from placeloop.live.status import Status
from placeloop.monitor.burst_plots import BurstPlots, replay_arms
from placeloop.monitor.drawing import path_colours
from placeloop.monitor.feed import Feed
from placeloop.monitor.map_plot import MapPlot
from placeloop.monitor.maze import MazeEditor
from placeloop.monitor.time_plots import ErrorPlot, HistoryPlot, LevelPlot
from placeloop.monitor.zones import Zones
from placeloop.spaces import Track, build_space
from placeloop.spaces.settings import SpaceConfig

_SLOW_EVERY = 6  # frames between two drawings of each small plot


class Plots(QWidget):
    def __init__(
        self, status: Status, change: Callable[[dict[str, Any]], None], file: Path | None
    ) -> None:
        super().__init__()
        names, self._frame = list(status.decoders), 0
        self.decoder = QComboBox()
        self.decoder.addItems(names)
        shown = (
            each for each in ("ripples", "bursts") if f"{each}.threshold_sd" in status.thresholds
        )
        self.levels = list(map(LevelPlot, shown))
        self._slow: list[Any] = list(self.levels)
        self._fast: list[Any] = []
        self.zones: Zones | None = None
        grid, column, key = QGridLayout(self), QVBoxLayout(), QHBoxLayout()
        grid.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        if status.space:
            space = build_space(config := SpaceConfig.model_validate(status.space))
            self.map, self.history = MapPlot(space, names), HistoryPlot(space, names)
            self.error = ErrorPlot(space, names)
            self.zones = Zones(self.map.widget, space.centers.shape[1], change)
            self._fast, self._slow = [self.map, self.history], [self.error, *self.levels]
            grid.addLayout(left := QVBoxLayout(), 0, 0)
            left.addWidget(self.map.widget, 1)
            if isinstance(space, Track):
                self.maze = MazeEditor(self.map.widget, config, file)
                left.addWidget(self.maze)
            grid.setColumnStretch(0, 4)
            column.addWidget(self.history.widget, 5)
        for plot in self._slow:
            column.addWidget(plot.widget, 2)
        for plot in self._slow[-1:]:
            plot.widget.setLabels(bottom="Time before now (s); scroll to zoom")
        timed = [each.widget for each in (*self._fast[1:], *self._slow)]
        for widget in timed[1:]:
            widget.setXLink(timed[0])
        if status.space and (arms := replay_arms(status.trigger_config, space)):
            self.bursts = BurstPlots(space, arms)
            self._slow.append(self.bursts)
            grid.addWidget(self.bursts.widget, 1, 0, 1, 2)
            grid.setRowStretch(0, 2)
            grid.setRowStretch(1, 1)
        key.addWidget(_legend(names), 1)
        if len(names) > 1:
            key.addWidget(QLabel("Posterior of"))
            key.addWidget(self.decoder)
        grid.addLayout(column, 0, 1)
        grid.setColumnStretch(1, 5)
        grid.addLayout(key, 2, 0, 1, 2)

    def refresh(self, feed: Feed) -> None:
        if not np.isfinite(feed.now):
            return
        for plot in self._fast:
            plot.refresh(feed, self.decoder.currentText())
        self._frame += 1
        for plot in self._slow[self._frame % _SLOW_EVERY :: _SLOW_EVERY]:
            plot.refresh(feed)


def _legend(decoders: list[str]) -> QLabel:
    entries = [
        ("●", colour, name.removeprefix("decoded "))
        for name, colour in path_colours(decoders).items()
    ]
    entries += [
        ("◌", palette.GREEN, "zone"),
        ("▼", palette.GREEN, "stimulus"),
        ("✖", palette.GREY, "held or not sent"),
    ]
    items = (f'<font color="{hue}">{mark}</font> {escape(name)}' for mark, hue, name in entries)
    return QLabel(" &nbsp; ".join(items))
