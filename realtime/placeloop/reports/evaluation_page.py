"""The page of `placeloop evaluate`."""

from collections.abc import Mapping, Sequence
from typing import Any

from placeloop.offline.evaluation import FoldResult, in_words
from placeloop.offline.study import Study
from placeloop.recordings.playback import space_of
from placeloop.reports.accuracy import Scored, add_accuracy
from placeloop.reports.page import Page
from placeloop.spaces import build_space


def evaluation_page(
    study: Study, results: Mapping[str, Sequence[FoldResult]], summaries: Mapping[str, Any]
) -> Page:
    page, scoring = Page(f"Decoders on {study.recording.path.name}"), study.scoring
    page.text(
        f"Folds {study.tested} of {study.folds}, each fitted on the others. The lag is "
        f"{scoring.lag_s:g} s. Moments slower than {scoring.min_speed_cm_s:g} cm/s, and each "
        f"fold's first {scoring.warmup_s:g} s, are not scored. Nor are those off the maze or "
        f"without neural data. Distance is measured {next(iter(summaries.values()))['distance']}."
    )
    if spans := study.recording.spans:
        page.text(f"Only {', '.join(f'{a:.10g} to {b:.10g} s' for a, b in spans)} were used.")
    if scoring.smooth:
        page.text("The estimates are smoothed. That looks ahead, so no live run can match them.")
    page.table(
        {
            "Decoder": name,
            "Median error (cm)": summary["median_error_cm"],
            "Mean error (cm)": summary["mean_error_cm"],
            "In the 90% region": f"{summary['coverage']:.0%}",
            "Estimates": summary["n"],
            "Left out": in_words(summary["left_out"]) or "none",
            **{f"R², {target}": value for target, value in summary["r2"].items()},
        }
        for name, summary in summaries.items()
    )
    scored = {name: Scored.of(folds) for name, folds in results.items()}
    add_accuracy(page, build_space(study.config.space or space_of(study.recording)), scored)
    return page
