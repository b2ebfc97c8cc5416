"""How well each decoder's model fitted the stream in the course of a run."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from placeloop.core import palette
from placeloop.core.messages import Array
from placeloop.decoders.match import has_other_cells
from placeloop.reports.figures import panels
from placeloop.reports.page import Page
from placeloop.storage.run import Run

_SAMPLE_S = 0.25
_MEASURES = {"Cell match": "Not its cells", "Map fit": "Not its map"}


def add_fit(page: Page, run: Run) -> None:
    """Nothing is added for a run that has neither measure."""
    tables = {name: rows for name, rows in _sampled(run).items() if np.isfinite(rows[:, 1:3]).any()}
    if not tables:
        return
    page.heading("Fit of the models")
    page.text(
        "Neither measure needs a tracker. Cell match is the share of units, groups or channels "
        "that are the model's; with other cells a decoder is untrained. Map fit says whether cells "
        "fire where the model expects them to; on another map, decoded zones are held."
    )
    page.table({"Decoder": name, **_summary(rows)} for name, rows in tables.items())
    page.figure(_figure(tables), "Times at which a decoder failed the test are shaded.")


def _sampled(run: Run) -> dict[str, Array]:
    """Each decoder's time, both measures, whether each failed, and whether it was trained."""
    tables, due = defaultdict(list), dict[str, float]()
    with run.undamaged():
        for row in run.records("estimates"):
            if row["time"] >= due.get(row["decoder"], -math.inf):
                due[row["decoder"]] = row["time"] + _SAMPLE_S
                match, trained = row.get("cell_match"), row.get("trained", True)
                failed = has_other_cells(trained, match), not row.get("fits_map", True)
                sample = row["time"], match, row.get("map_fit"), *failed, trained
                tables[row["decoder"]].append(sample)
        return {name: np.array(rows, float) for name, rows in tables.items()}


def _summary(rows: Array) -> dict[str, Any]:
    summary: dict[str, Any] = {"Trained": f"{rows[:, 5].mean():.0%}"}
    for column, (measure, failure) in enumerate(_MEASURES.items(), 1):
        known = rows[np.isfinite(rows[:, column]), column]
        summary[f"Median {measure.lower()}"] = float(np.median(known)) if len(known) else None
        summary[failure] = f"{rows[:, column + 2].mean():.0%}" if len(known) else None
    return summary


def _figure(tables: dict[str, Array]) -> Any:
    figure, axes = panels(2, len(tables), width=5, height=2.4)
    for number, (name, rows) in enumerate(tables.items()):
        for column, measure in enumerate(_MEASURES, 1):
            panel, times = axes[2 * number + column - 1], rows[:, 0]
            panel.plot(times, rows[:, column], color=palette.BLUE)
            shade = {"color": palette.GREY, "alpha": 0.4, "linewidth": 0}
            whole = panel.get_xaxis_transform()
            panel.fill_between(times, 0, 1, rows[:, column + 2] > 0, transform=whole, **shade)
            title = name if np.isfinite(rows[:, column]).any() else f"{name}: not measured"
            panel.set(title=title, xlabel="Stream time (s)", ylabel=measure)
            panel.set_xlim(times[0], times[-1] + _SAMPLE_S)
        axes[2 * number].set_ylim(0, 1.02)
    return figure
