"""The figure of `placeloop tune`."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import binomtest

from placeloop.core.messages import Array
from placeloop.core.palette import BLUE, GREEN, GREY, ORANGE
from placeloop.reports.figures import panels


def draw_tuning(result: dict[str, Any], path: Path) -> None:
    rows, known = result["rows"], result["ground_truth"]
    column = {key: np.array([row[key] for row in rows], float) for key in rows[0]}
    figure, all_axes = panels(2 + known + ("bursts" in column))
    if "bursts" in column:
        _draw_nulls(all_axes.pop(), column)
    figure.suptitle(f"Dry runs of “{result['trigger']}”", parse_math=False)
    origin = "onset" if known else "the most lenient"
    plots = [
        ("threshold", "per_minute", result["key"], "Triggers per minute"),
        ("threshold", "median_delay_ms", result["key"], f"Median delay from {origin} (ms)"),
        ("false_alarms_per_minute", "hit_rate", "False alarms per minute", "Share of events hit"),
    ]
    for axes, (x, y, x_label, y_label) in zip(all_axes, plots, strict=False):
        axes.plot(column[x], column[y], "o-", color=BLUE, clip_on=False)
        axes.set(xlabel=x_label, ylabel=y_label, ylim=(0, 1.05 if y == "hit_rate" else None))
    labels: dict[tuple[float, float], list[str]] = {}
    for row in rows if known else ():
        point = (row["false_alarms_per_minute"], row["hit_rate"])
        labels.setdefault(point, []).append(f"{row['threshold']:g}")
    for point, names in labels.items():
        all_axes[2].annotate("\n".join(names), point, (0, -6), textcoords="offset points", va="top")
    figure.savefig(path, dpi=130)


def _draw_nulls(axes: Any, column: dict[str, Array]) -> None:
    allowed = column["threshold"]
    axes.plot(allowed, allowed, ":", color=GREY, label="allowed")
    for name, colour in (("real", BLUE), ("shifted", ORANGE), ("relabelled", GREEN)):
        label = "real bursts, with 95% limits" if name == "real" else f"null: {name} cells"
        axes.plot(allowed, column[f"share_{name}"], "o-", color=colour, label=label)
    if bursts := int(column["bursts"][0]):
        limits = [
            binomtest(round(each * bursts), bursts).proportion_ci() for each in column["share_real"]
        ]
        axes.vlines(allowed, *np.transpose(limits), color=BLUE, alpha=0.5)
    axes.set(xlabel="false_alarm", ylabel="Share of bursts that pass", ylim=(0, None))
    axes.legend(frameon=False)
