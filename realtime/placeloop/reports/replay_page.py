"""The page of `placeloop find-replay`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from placeloop.core import palette
from placeloop.offline.find_replay.analysis import SCORES, SIGNIFICANCE, Analysis, Row
from placeloop.offline.find_replay.look_ahead import PHASES, REACH_CM, LookAhead, by_phase
from placeloop.reports.figures import panels
from placeloop.reports.page import Page
from placeloop.reports.replay_gallery import gallery
from placeloop.storage.folders import check_results_free
from placeloop.storage.tables import write_table
from placeloop.triggers.replay.nulls import NULLS

_NAMES = {"correlation": "Weighted correlation", "line_fit": "Line fit"}
_NO_EVENTS = ("start_s", "end_s", "arm", "direction", "dynamics", "significant")


def write_findings(analysis: Analysis, folder: Path, force: bool) -> None:
    check_results_free(folder, force)
    page = replay_page(analysis)
    folder.mkdir(parents=True, exist_ok=True)
    rows = [
        {key: round(each, 6) if isinstance(each, float) else each for key, each in row.items()}
        for row in analysis.rows
    ]
    write_table(folder / "events.csv", rows, _NO_EVENTS * (not rows))
    (folder / "running.csv").unlink(missing_ok=True)
    if ahead := analysis.look_ahead:
        columns = ahead.columns()
        table, header = np.column_stack(list(columns.values())), ",".join(columns)
        np.savetxt(folder / "running.csv", table, "%.4f", ",", header=header, comments="")
    page.write(folder / "report.html")


def replay_page(analysis: Analysis) -> Page:
    page, summary, rows = (
        Page(f"Replay in {analysis.recording.path.name}"),
        analysis.summary(),
        analysis.rows,
    )
    page.text(
        f"{summary['seconds']:,.0f} s hold {len(rows):,} candidate events, found by "
        f"{'ripples' if analysis.by_ripples else 'bursts of spikes'} while the animal was not seen "
        "to move. This analysis looks ahead, so no live run can match it."
    )
    for warning in analysis.warnings:
        page.text(f"WARNING: {warning}")
    if rows:
        _add_scores(page, analysis, summary)
        if analysis.live:
            _add_live(page, analysis, summary["live"])
        page.heading("The clearest events")
        _add_gallery(page, analysis, rows)
    if analysis.look_ahead:
        page.heading("Ahead of the running animal")
        page.text(
            f"Over {len(analysis.look_ahead.times):,} windows of 20 ms, the decoded place lies "
            f"{summary['ahead_cm']:.1f} cm ahead of the animal on average."
            + " There is no LFP to give the phase of theta."
            * (analysis.look_ahead.phases_rad is None)
        )
        page.figure(
            _ahead_figure(analysis.look_ahead),
            f"Only places within {REACH_CM:g} cm of the animal are considered.",
        )
    return page


def _add_scores(page: Page, analysis: Analysis, summary: dict[str, Any]) -> None:
    false = summary["false_positive_rate"]
    page.heading("How many are sequences")
    page.text(
        f"A score passes at p ≤ {SIGNIFICANCE} against both of two shuffles, made "
        f"{analysis.shuffles:,} times each. The same test on copies of these events without "
        "content gives its rate of false positives. Only the excess over those rates is evidence "
        "of replay. An event is called significant if its line fit passes."
    )
    page.table(
        {
            "Score": _NAMES[score],
            "Events that pass": f"{summary['significant_share'][score]:.1%}",
            **{
                f"False positives, {null} cells": f"{false[f'{score}, {null}']:.1%}"
                for null in NULLS
            },
        }
        for score in SCORES
    )
    significant = [row for row in analysis.rows if row["significant"]]
    page.table(
        {
            "Arm": arm,
            "Events": sum(row["arm"] == arm for row in analysis.rows),
            "Significant": len(own := [row for row in significant if row["arm"] == arm]),
            **{
                f"Of those, {way}": sum(row["direction"] == way for row in own)
                for way in ("forward", "reverse")
            },
            "Median speed (m/s)": float(np.median([row["speed_cm_s"] for row in own])) / 100
            if own
            else None,
            "Median extent (cm)": float(np.median([row["extent_cm"] for row in own]))
            if own
            else None,
        }
        for arm in analysis.arms
    )
    page.table([{"Dynamics": "Events", **summary["dynamics"]}])


def _add_live(page: Page, analysis: Analysis, live: dict[str, Any]) -> None:
    page.heading("What fired live, beside what was found")
    page.table(
        [
            {
                "": "Significant",
                "Fired": live["fired_and_significant"],
                "Did not fire": live["significant_only"],
            },
            {"": "Not significant", "Fired": live["fired_only"], "Did not fire": live["neither"]},
            {"": "Outside any event", "Fired": live["fired_outside_events"]},
        ]
    )
    page.text(
        f"Shams and detections count as fired. The arm was the same in {live['same_arm']} of "
        f"{live['same_arm'] + live['other_arm']}. The live test asks whether the cells so far "
        "agree on a path or a place, and the line fit whether the whole event moves in order. So "
        "one that stays in one place can fire without being significant. A real stimulus can cut "
        "an event short, and the spikes during it are left out, so judge the trigger by its shams."
    )
    figure, (scores, delays) = panels(2, width=5)
    fired = [row for row in analysis.rows if row["live_delay_ms"] is not None]
    others = [row for row in analysis.rows if row["live_delay_ms"] is None]
    for label, rows, colour in (
        ("did not fire", others, palette.GREY),
        ("fired", fired, palette.GREEN),
    ):
        values = [[row[key] for row in rows] for key in SCORES]
        scores.scatter(*np.array(values, float), s=12, color=colour, label=f"{label} ({len(rows)})")
    scores.set(xlabel=_NAMES[SCORES[0]], ylabel=_NAMES[SCORES[1]], xlim=(0, 1), ylim=(0, 1))
    scores.legend(frameon=False)
    delays.hist([row["live_delay_ms"] for row in fired], 20, color=palette.GREEN)
    delays.set(xlabel="From the event's start to the decision (ms)", ylabel="Events")
    page.figure(figure, "Each event's scores, and how early the trigger decided.")
    if fired:
        _add_gallery(page, analysis, fired, "Events that fired; the green line is the decision. ")


def _add_gallery(page: Page, analysis: Analysis, rows: list[Row], opening: str = "") -> None:
    page.figure(
        gallery(analysis, rows),
        f"{opening}From the top: each spike at the peak of its cell's map, pale if that map says "
        "little; the smoothed posterior, with the best line; and the probability of stationary, "
        "continuous and fragmented dynamics. An event marked n.s. is not significant.",
    )


def _ahead_figure(ahead: LookAhead) -> Figure:
    figure, (axes,) = panels(1, width=7)
    if ahead.phases_rad is None:
        axes.stairs(
            ahead.mass[0],
            np.linspace(-REACH_CM, REACH_CM, ahead.mass.shape[1] + 1),
            fill=True,
            color=palette.BLUE,
        )
        axes.set(xlabel="Ahead of the animal (cm)", ylabel="Mean probability")
        return figure
    box = 0, 720, -REACH_CM, REACH_CM
    image = axes.imshow(
        np.tile(ahead.mass.T, 2), cmap="Blues", origin="lower", aspect="auto", extent=box
    )
    means = np.tile(by_phase(ahead.phases_rad, ahead.ahead_cm), 2)
    axes.plot(
        (np.arange(2 * PHASES) + 0.5) * 360 / PHASES, means, color=palette.ORANGE, label="mean"
    )
    axes.set(
        xlabel="Theta phase (degrees; 0 is the peak)",
        ylabel="Ahead of the animal (cm)",
        xticks=range(0, 721, 180),
    )
    axes.legend()
    figure.colorbar(image, label="Mean probability")
    return figure
