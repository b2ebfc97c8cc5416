"""One group's latest spikes, amplitude against amplitude."""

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
        self._plot = drawing.new_plot(bottom="Mark 1 (µV)", left="Mark 2 (µV)")
        self._plot.addItem(self.points)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.groups)
        layout.addWidget(self._plot)

    def refresh(self, feed: Feed) -> None:
        if self.groups.count() != len(feed.marks):
            chosen = self.groups.currentText()
            self.groups.clear()
            self.groups.addItems([f"Marks of group {group}" for group in sorted(feed.marks)])
            self.groups.setCurrentText(chosen)
        if feed.marks:
            marks = feed.marks[sorted(feed.marks)[self.groups.currentIndex()]]
            pairs = np.array([[*mark, np.nan][:2] for mark in marks])
            self.points.setData(
                pairs[:, 0], np.where(np.isnan(pairs[:, 1]), pairs[:, 0], pairs[:, 1])
            )
