"""One group's latest spikes: its first two working amplitudes, or its only one spike by spike."""

from collections.abc import Iterable
from itertools import zip_longest

import numpy as np
import pyqtgraph as pg
from PySide6.QtWidgets import QComboBox, QVBoxLayout, QWidget

from placeloop.core import palette
from placeloop.monitor import drawing
from placeloop.monitor.feed import Feed


class MarksPlot(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.groups = QComboBox()
        self.points = pg.ScatterPlotItem(brush=palette.BLUE, pen=None, size=3)
        self._plot = drawing.new_plot()
        self._labels: dict[str, str] = {}
        self._plot.addItem(self.points)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.groups)
        layout.addWidget(self._plot)

    def refresh(self, feed: Feed) -> None:
        self.setVisible(bool(feed.marks))
        if self.groups.count() != len(feed.marks):
            chosen = self.groups.currentText()
            self.groups.clear()
            self.groups.addItems([f"Marks of group {group}" for group in sorted(feed.marks)])
            self.groups.setCurrentText(chosen)
        if feed.marks:
            self._draw(feed.marks[sorted(feed.marks)[self.groups.currentIndex()]])

    def _draw(self, spikes: Iterable[list[float]]) -> None:
        marks = np.array(list(zip_longest(*spikes, fillvalue=np.nan)))
        known = np.flatnonzero(np.isfinite(marks).any(axis=1))
        if len(known) > 2:  # a dead wire reads 0
            known = known[np.argsort((marks[known] == 0).mean(axis=1) > 0.5, kind="stable")]
        axes = {f"Mark {row + 1} (µV)": marks[row] for row in known[:2].tolist()}
        if len(axes) == 1:
            axes = {"Spikes before now": np.arange(-marks.shape[1], 0), **axes}
        if (labels := dict(zip(("bottom", "left"), axes, strict=False))) != self._labels:
            self._labels = labels
            self._plot.setLabels(**labels)
        self.points.setData(*axes.values())
