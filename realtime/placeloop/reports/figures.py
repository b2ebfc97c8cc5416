"""The look that all figures share."""

from typing import Any

from matplotlib.figure import Figure


def panels(
    count: int, rows: int = 1, width: float = 4.2, height: float = 3.7
) -> tuple[Figure, list[Any]]:
    """`count` panels in each row, of that size in inches."""
    figure = Figure(figsize=(max(width * count, 5.5), height * rows), layout="constrained")
    axes = list(figure.subplots(rows, count, squeeze=False).ravel())
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes
