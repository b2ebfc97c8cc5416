"""The look that the analyses' figures share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE = "#0072B2", "#D55E00"
Table = list[dict[str, Any]]


def panels(count: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(max(4.2 * count, 5.5), 3.7), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_errors(axes: Any, table: Table, key: str, label: str) -> None:
    """Mean and median error against one column. Rows that share a value are averaged."""
    places = np.array([row[key] for row in table])
    for name, colour in [("mean", BLUE), ("median", ORANGE)]:
        errors = np.array([row[f"{name}_error_cm"] for row in table])
        averages = [errors[places == place].mean() for place in np.unique(places)]
        axes.plot(np.unique(places), averages, "-", color=colour, label=name)
        axes.plot(places, errors, "o", color=colour, markersize=4)
    axes.set(xlabel=label, ylabel="Error (cm)", ylim=(0, None))
    axes.legend(frameon=False)
