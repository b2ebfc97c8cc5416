"""How large the errors are, where they fall, and what they go with."""

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from scipy.stats import binned_statistic_dd

from placeloop.for_training import Array, Study, palette, panels
from placeloop_training.analyses.figures import Table, plot_errors

_MAP_BINS = 15
_CLASSES = 8
_NEAR_CM = 10.0


def _scored(study: Study) -> tuple[Array, Array, Array]:
    results = study.results()
    study.summary(results)  # refuses a study with nothing to score
    times, truth, errors = (
        np.concatenate([getattr(result, name) for result in results])
        for name in ("times", "truth", "errors_cm")
    )
    kept = np.isfinite(errors)
    return times[kept], truth[kept], errors[kept]


def errors(study: Study) -> tuple[Table, Figure]:
    """The histogram of errors, and their mean by true position. The table holds the map."""
    _, truth, distances = _scored(study)
    means, edges, _ = binned_statistic_dd(truth, distances, "mean", _MAP_BINS)
    counts = binned_statistic_dd(truth, distances, "count", edges).statistic
    middles = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    table = [
        {
            **{
                f"{name}_cm": middle[at]
                for name, middle, at in zip("xy", middles, cell, strict=False)
            },
            "n": int(counts[cell]),
            "mean_error_cm": means[cell],
        }
        for cell in np.ndindex(means.shape)
        if counts[cell]
    ]
    figure, (histogram, plan) = panels(2)
    histogram.hist(
        distances, np.linspace(0, np.percentile(distances, 99.5) + 1e-6, 40), color=palette.BLUE
    )
    for name, value, style in [
        ("median", np.median(distances), "-"),
        ("mean", distances.mean(), "--"),
    ]:
        histogram.axvline(
            value, color=palette.ORANGE, linestyle=style, label=f"{name} {value:.1f} cm"
        )
    histogram.set(xlabel="Error (cm)", ylabel="Estimates")
    histogram.legend(frameon=False)
    if len(edges) == 2:
        figure.colorbar(plan.pcolormesh(*edges, means.T, vmin=0), label="Mean error (cm)")
        plan.set(xlabel="x (cm)", ylabel="y (cm)", aspect="equal")
    else:
        plan.stairs(means, edges[0], color=palette.BLUE)
        plan.set(xlabel="Position (cm)", ylabel="Mean error (cm)", ylim=(0, None))
    return table, figure


def covariates(study: Study) -> tuple[Table, Figure]:
    """Error against speed, the session's time spent within 10 cm, and distance from the walls.

    The walls are the extremes of the tracked positions: on a linear track, its ends.
    """
    times, truth, distances = _scored(study)
    recording = study.recording
    path = recording.position[recording.tracked]
    sample_s = float(np.median(np.diff(recording.position_times)))
    measures = {
        "Speed (cm/s)": np.linalg.norm(recording.velocity_at(times), axis=1),
        "Occupancy (s)": sample_s
        * KDTree(path).query_ball_point(truth, _NEAR_CM, return_length=True),
        "Distance from the wall (cm)": np.minimum(
            truth - path.min(axis=0), path.max(axis=0) - truth
        ).min(axis=1),
    }
    table: Table = []
    figure, axes = panels(len(measures))
    for each, (label, values) in zip(axes, measures.items(), strict=True):
        order = np.argsort(values)[: np.isfinite(values).sum()]
        rows = [
            {
                "against": label,
                "value": values[members].mean(),
                "n": len(members),
                "mean_error_cm": distances[members].mean(),
                "median_error_cm": np.median(distances[members]),
            }
            for members in np.array_split(order, _CLASSES)
            if len(members)
        ]
        plot_errors(each, rows, "value", label)
        table += rows
    return table, figure
