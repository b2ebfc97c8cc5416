"""The figure of `placeloop tune`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_BLUE = "#0072B2"


def draw_tuning(result: dict[str, Any], path: Path) -> None:
    rows, known = result["rows"], result["ground_truth"]
    column = {key: np.array([row[key] for row in rows], float) for key in rows[0]}
    figure = Figure(figsize=(4 * (2 + known), 3.6), layout="constrained")
    figure.suptitle(f"Dry runs of “{result['trigger']}”", parse_math=False)
    panels = figure.subplots(1, 2 + known)
    origin = "onset" if known else "the lowest threshold"
    plots = [
        ("threshold", "per_minute", result["key"], "Triggers per minute"),
        ("threshold", "median_delay_ms", result["key"], f"Median delay from {origin} (ms)"),
        ("false_alarms_per_minute", "hit_rate", "False alarms per minute", "Share of events hit"),
    ]
    for axes, (x, y, x_label, y_label) in zip(panels, plots, strict=False):
        axes.plot(column[x], column[y], "o-", color=_BLUE, clip_on=False)
        axes.set(xlabel=x_label, ylabel=y_label, ylim=(0, 1.05 if y == "hit_rate" else None))
        axes.spines[["top", "right"]].set_visible(False)
    labels: dict[tuple[float, float], list[str]] = {}
    for row in rows if known else ():
        point = (row["false_alarms_per_minute"], row["hit_rate"])
        labels.setdefault(point, []).append(f"{row['threshold']:g}")
    for point, names in labels.items():
        panels[2].annotate("\n".join(names), point, (0, -6), textcoords="offset points", va="top")
    figure.savefig(path, dpi=130)
