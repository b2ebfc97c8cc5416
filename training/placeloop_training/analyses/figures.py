"""What the analyses' tables and figures share."""

from typing import Any

import numpy as np

from placeloop.for_training import palette

Table = list[dict[str, Any]]


def plot_errors(axes: Any, table: Table, key: str, label: str) -> None:
    """Mean and median error against one column. Rows that share a value are averaged."""
    places = np.array([row[key] for row in table])
    for name, colour in [("mean", palette.BLUE), ("median", palette.ORANGE)]:
        errors = np.array([row[f"{name}_error_cm"] for row in table])
        averages = [errors[places == place].mean() for place in np.unique(places)]
        axes.plot(np.unique(places), averages, "-", color=colour, label=name)
        axes.plot(places, errors, "o", color=colour, markersize=4)
    axes.set(xlabel=label, ylabel="Error (cm)", ylim=(0, None))
    axes.legend(frameon=False)


def plot_chance(axes: Any, places: Any, highest: Any) -> None:
    axes.plot(places, highest, "_", color=palette.BLACK, label="Highest by chance")
