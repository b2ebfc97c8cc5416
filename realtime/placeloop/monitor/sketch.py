"""One item that draws all that moves in a plot.

pyqtgraph's own items work out their bounds, scales and colour tables anew for each frame, which
costs several times as much as the drawing.
"""

from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.graphicsItems.ScatterPlotItem import Symbols
from PySide6.QtCore import QPointF, QRectF
from PySide6.QtGui import QColor, QImage, QPainter, QPainterPath, QTransform

from placeloop.core.messages import Array
from placeloop.monitor.drawing import COLOURS

_PIXELS = np.array([QColor(*each).rgb() for each in COLOURS.tolist()], np.uint32)
_EVERYWHERE = QRectF(-1e5, -1e5, 2e5, 2e5)


class Sketch(pg.GraphicsObject):
    """An `image` of shades, then `lines`, then `marks`, each in the order of its first setting."""

    def __init__(self, plot: Any) -> None:
        super().__init__()
        self.image: Array = np.zeros((0, 0), np.uint8)
        self.lines: dict[str, tuple[Any, QPainterPath]] = {}
        self.marks: dict[str, tuple[Any, QPainterPath, Array]] = {}
        self._pixels: Array = np.zeros((0, 0), np.uint32)
        self._area = QRectF()
        plot.addItem(self, ignoreBounds=True)

    def set_image(self, shades: Array, area: QRectF, layout: Array | None = None) -> None:
        """`layout` says which of the shades each pixel has, unless they are an image already."""
        colours = _PIXELS.take(shades)
        self._pixels = colours if layout is None else colours.take(layout)
        self.image, self._area = shades, area

    def set_line(self, name: str, colour: str, points: Array, joined: Array | str = "all") -> None:
        """`joined` says which of the points lead on to their successor."""
        pen = self.lines[name][0] if name in self.lines else pg.mkPen(colour)
        x, y = np.where(np.isfinite(points), points, 0.0).T.copy()
        self.lines[name] = pen, pg.arrayToQPath(x, y, joined, finiteCheck=False)

    def set_marks(self, name: str, colour: str, symbol: str, points: Array) -> None:
        if name not in self.marks:
            shape = QTransform.fromScale(12, 12).map(Symbols[symbol])
            self.marks[name] = pg.mkBrush(colour), shape, points
        self.marks[name] = *self.marks[name][:2], points

    def boundingRect(self) -> QRectF:
        return _EVERYWHERE

    def paint(self, painter: QPainter, *_: object) -> None:
        if self._pixels.size:
            rows, columns = self._pixels.shape
            image = QImage(self._pixels.data, columns, rows, QImage.Format.Format_RGB32)
            painter.drawImage(self._area, image)
        for pen, path in self.lines.values():
            painter.setPen(pen)
            painter.drawPath(path)
        to_screen = painter.transform()
        painter.resetTransform()  # marks keep their size
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for brush, shape, points in self.marks.values():
            for x, y in points.tolist():
                painter.fillPath(shape.translated(to_screen.map(QPointF(x, y))), brush)
