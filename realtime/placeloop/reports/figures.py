"""The look that all figures share."""

import io
from typing import Any

from matplotlib.figure import Figure


class Picture(Figure):
    """A notebook shows it without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def panels(
    count: int, rows: int = 1, width: float = 4.2, height: float = 3.7
) -> tuple[Figure, list[Any]]:
    """`count` panels in each row, of that size in inches."""
    figure = Picture(figsize=(max(width * count, 5.5), height * rows), layout="constrained")
    axes = list(figure.subplots(rows, count, squeeze=False).ravel())
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def notice(text: str) -> Figure:
    """In the place of a plot, where there is nothing to draw."""
    figure = Picture(figsize=(7, 1.6))
    figure.text(0.03, 0.5, text, va="center", wrap=True, parse_math=False)
    return figure
