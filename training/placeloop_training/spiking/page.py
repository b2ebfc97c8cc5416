"""The page of `placeloop infer-spiking`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import linregress

from placeloop.for_training import FeatureConfig, Page, palette, panels

Rows = list[dict[str, Any]]


def spiking_page(name: str, settings: FeatureConfig, tables: dict[str, Rows]) -> Page:
    page = Page(f"Spiking inferred from LFP in {name}")
    page.text(
        f"Causal features in windows of {settings.window_ms} ms, every {settings.step_ms} ms. "
        "Scores are on the test block, and RMSE is in SDs of the target. The shifted control "
        "scores the same inference against the truth at 20 other times. The model with the least "
        "validation error is exported."
    )
    page.table(tables["models"])
    page.figure(_by_channel(tables["channels"]), "Each point is one channel, group or unit.")
    for target, features in _split(tables["features"], "target").items():
        page.heading(target.upper())
        page.figure(
            _features(features),
            "Linear regression on each feature alone, and its weights among all.",
        )
        rows = [row for row in tables["importance"] if row["target"] == target]
        page.figure(_importance(rows), "The importance of each LFP channel to each output.")
    return page


def _split(rows: Rows, *keys: str) -> dict[str, Rows]:
    groups: dict[str, Rows] = {}
    for row in rows:
        groups.setdefault("\n".join(str(row[key]) for key in keys), []).append(row)
    return groups


def _by_channel(rows: Rows) -> Figure:
    figure, all_axes = panels(2, width=5)
    groups = _split(rows, "target", "model")
    for axes, key, label in zip(
        all_axes, ("correlation", "rmse"), ("Correlation", "RMSE (SD)"), strict=True
    ):
        values = [[row[key] for row in each] for each in groups.values()]
        median = {"color": palette.ORANGE}
        axes.boxplot(values, tick_labels=list(groups), showfliers=False, medianprops=median)
        for place, each in enumerate(values, 1):
            axes.plot(
                place + np.linspace(-0.15, 0.15, len(each)), each, ".", color=palette.BLUE, ms=4
            )
        axes.set_ylabel(label)
    return figure


def _features(rows: Rows) -> Figure:
    figure, all_axes = panels(2, width=5, height=3)
    cutoffs = _split(rows, "cutoff_hz")
    for axes, key, label in zip(
        all_axes,
        ("correlation", "coefficient"),
        ("Mean correlation", "Mean |coefficient|"),
        strict=True,
    ):
        values = {
            f"cut off at {float(hz):g} Hz": [row[key] for row in each]
            for hz, each in cutoffs.items()
        }
        names = [row["feature"] for row in next(iter(cutoffs.values()))]
        for number, (legend, heights) in enumerate(values.items()):
            places = np.arange(len(names)) + (number - (len(values) - 1) / 2) * 0.8 / len(values)
            colour = (palette.BLUE, palette.ORANGE, palette.GREEN)[number]
            axes.bar(places, heights, 0.8 / len(values), color=colour, label=legend)
        axes.set(ylabel=label, xticks=range(len(names)), xticklabels=names)
    all_axes[0].legend(frameon=False)
    return figure


def _importance(rows: Rows) -> Figure:
    figure, all_axes = panels(2, width=5, height=3)
    placed = [row for row in rows if "distance_um" in row]
    by_distance = len({row["distance_um"] for row in placed}) > 1
    for axes, key in zip(all_axes, ("correlation", "coefficient"), strict=True):
        pairs = [
            (row["distance_um" if by_distance else "channel"], row[key])
            for row in (placed if by_distance else rows)
        ]
        places, values = np.transpose(pairs)
        axes.plot(places, values, ".", color=palette.BLUE, markersize=3, alpha=0.5)
        axes.set(
            xlabel="Distance (µm)" if by_distance else "LFP channel", ylabel=f"Importance, by {key}"
        )
        if by_distance:
            trend, ends = linregress(places, values), np.array([places.min(), places.max()])
            axes.plot(ends, trend.intercept + trend.slope * ends, color=palette.ORANGE)
            axes.set_title(f"r = {trend.rvalue:.2f}, p = {trend.pvalue:.2g}", fontsize=10)
    return figure
