"""The page of `placeloop sweep`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from placeloop.core import palette
from placeloop.offline.sweeps.plan import Plan
from placeloop.reports.figures import panels
from placeloop.reports.page import Page

Row = dict[str, Any]
_DRAWN = 30


def sweep_page(name: str, plan: Plan, rows: list[Row]) -> Page:
    page = Page(f"Sweep {name}")
    page.text(
        f"{plan.folds} folds, a lag of {plan.lag_s:g} s, and speeds above {plan.min_speed_cm_s:g} "
        "cm/s. The best row of a grid or a search is chosen by its own score, which flatters it. "
        "A test of the best is on a fold that the search never saw."
    )
    for recording in dict.fromkeys(row["recording"] for row in rows):
        groups: dict[tuple[str, str, str], list[float]] = {}
        for row in rows:
            if row["recording"] == recording and "failure" not in row:
                groups.setdefault((row["decoder"], row["settings"], row["stage"]), []).append(
                    row["mean_error_cm"]
                )
        ranked = sorted(groups.items(), key=lambda group: np.mean(group[1]))
        page.heading(recording)
        if ranked:
            page.figure(
                _ranking(ranked[:_DRAWN]), "Mean error: each fold (blue), and their mean (orange)."
            )
        page.table(
            {
                "Decoder": kind,
                "Settings": settings,
                "Stage": stage,
                "Folds": len(errors),
                "Mean error (cm)": float(np.mean(errors)),
            }
            for (kind, settings, stage), errors in ranked
        )
    if failed := [row for row in rows if "failure" in row]:
        page.heading("Cells that failed")
        page.table(failed)
    return page


def _ranking(ranked: list[tuple[tuple[str, str, str], list[float]]]) -> Figure:
    figure, (axes,) = panels(1, width=10, height=1 + 0.25 * len(ranked))
    for place, (_, errors) in enumerate(ranked):
        axes.plot(errors, [place] * len(errors), ".", color=palette.BLUE)
        axes.plot(
            np.mean(errors), place, "|", color=palette.ORANGE, markersize=12, markeredgewidth=2
        )
    labels = [f"{kind} {settings[-70:]} ({stage})" for (kind, settings, stage), _ in ranked]
    axes.set_yticks(range(len(ranked)), labels, fontsize=8, parse_math=False)
    axes.set(xlabel="Mean error (cm)", ylim=(len(ranked) - 0.5, -0.5))
    return figure
