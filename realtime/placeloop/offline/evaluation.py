"""Cross-validation over contiguous folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Estimate
from placeloop.engine.assembly import Assembly
from placeloop.engine.config import Config
from placeloop.offline.networks import Baseline, Checkpoints, fit_network
from placeloop.offline.search import choose_settings
from placeloop.offline.targets import chance_scores, scores, true_targets
from placeloop.offline.training import Span, decode, fit, require_learnt
from placeloop.recordings.recording import Recording
from placeloop.spaces import Space
from placeloop.spaces.scoring import enclosing_masses, errors_cm

_SAMPLE_S = 0.5


@dataclass(frozen=True)
class Scoring:
    lag_s: float = 0.0
    min_speed_cm_s: float = 0.0
    warmup_s: float = 0.0

    def truth(self, recording: Recording, times: Array, start: float) -> Array:
        """The position at `times` in a fold that began at `start`; NaN where it does not count."""
        truth = recording.position_at(times, self.min_speed_cm_s)
        truth[times < start + self.warmup_s] = np.nan
        return truth


@dataclass(frozen=True)
class FoldResult:
    """Every estimate of one test fold. `errors_cm` is NaN for those that are not scored."""

    times: Array  # the moment each estimate is about
    positions: Array
    truth: Array
    errors_cm: Array
    covered: Array  # whether the credible region held the true position
    masses: Array  # for some estimates, that of the smallest region which did
    config: Config
    decoded: dict[str, Array]  # every target, position among them
    true: dict[str, Array]  # NaN where the estimate is not scored
    ever_trained: bool
    linear: dict[str, Array] | None = None  # the same targets by ridge regression


def train(
    recording: Recording,
    config: Config,
    spans: Sequence[Span],
    checkpoints: Checkpoints | None = None,
) -> tuple[Assembly, Baseline | None]:
    """Tune and fit the config's one decoder, and any baseline it has, on `spans` alone."""
    if "train" in config.decoders[0].can:
        return fit_network(recording, config, spans, checkpoints)
    assembly = fit(recording, choose_settings(recording, config, spans), spans)
    require_learnt(assembly, recording)
    return assembly, None


def split(recording: Recording, folds: int, fold: int) -> tuple[list[Span], Span]:
    """The training spans and the test span."""
    edges = np.linspace(*recording.position_span(), folds + 1).tolist()
    around = [(edges[0], edges[fold]), (edges[fold + 1], edges[-1])]
    return [span for span in around if span[0] < span[1]], (edges[fold], edges[fold + 1])


def score_span(
    recording: Recording, assembly: Assembly, span: Span, scoring: Scoring
) -> FoldResult:
    space = assembly.decoders[0].space
    # Only what each estimate needs is kept: an hour of posteriors would fill a gigabyte.
    regions: list[bytes] = []
    rows, others, sampled, trained = [], [], [], False
    every = max(round(_SAMPLE_S / assembly.decoders[0].step_s), 1)
    for estimate in decode(recording, assembly, span):
        if len(regions) % every == 0:
            sampled.append(estimate.posterior)
        rows.append((estimate.time, *estimate.position))
        others.append(estimate.targets)
        trained |= estimate.trained
        regions.append(_credible_bits(estimate))
    table = np.array(rows).reshape(-1, 1 + space.centers.shape[1])
    times, positions = table[:, 0] - scoring.lag_s, table[:, 1:]
    truth = scoring.truth(recording, times, span[0])
    errors = errors_cm(space, positions, truth)
    covered = _covered(space, regions, truth[:, : positions.shape[1]])
    masses = enclosing_masses(space, np.array(sampled), truth[::every])
    decoded = {"position": positions}
    true = true_targets(recording, assembly.config.decoders[0], times)
    for name in (name for name in (others[0] if others else ()) if name in true):
        decoded[name] = np.array([[each.get(name, np.nan)] for each in others])
    true = {
        name: np.where(np.isfinite(errors)[:, None], true[name][:, : values.shape[1]], np.nan)
        for name, values in decoded.items()
    }
    return FoldResult(
        times, positions, truth, errors, covered, masses, assembly.config, decoded, true, trained
    )


def _credible_bits(estimate: Estimate) -> bytes:
    return np.packbits(estimate.posterior >= estimate.credible_level, bitorder="little").tobytes()


def _covered(space: Space, regions: list[bytes], truth: Array) -> Array:
    rows = np.flatnonzero(np.isfinite(truth).all(axis=1))
    covered = np.zeros(len(truth), bool)
    for row, place in zip(rows.tolist(), space.locate(truth[rows]).tolist(), strict=True):
        covered[row] = place >= 0 and regions[row][place // 8] >> place % 8 & 1
    return covered


def summarise(results: Sequence[FoldResult], origin: object) -> dict[str, Any]:
    errors = np.concatenate([result.errors_cm for result in results])
    scored = np.isfinite(errors)
    figures = mean_and_median(errors[scored], origin)
    decoded = joined([each.decoded for each in results])
    true = joined([each.true for each in results])
    decoder = results[0].config.decoders[0]
    linear = [each.linear for each in results if each.linear]
    return {
        **figures,
        "n": int(scored.sum()),
        "coverage": float(np.concatenate([result.covered for result in results])[scored].mean()),
        "r2": scores(decoded, true, decoder),
        "r2_chance": chance_scores(decoded, true, decoder),
        **({"r2_linear": scores(joined(linear), true, decoder)} if linear else {}),
    }


def require_scored(count: int, origin: object) -> None:
    if not count:
        raise InputError(
            f"{origin}: no estimate is left to score; lower --min-speed, --warmup, --lag "
            "or --folds."
        )


def mean_and_median(errors: Array, origin: object) -> dict[str, float]:
    require_scored(len(errors), origin)
    return {"mean_error_cm": float(errors.mean()), "median_error_cm": float(np.median(errors))}


def joined(folds: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """The targets that every fold has, end to end."""
    names = [name for name in folds[0] if all(name in fold for fold in folds)]
    return {name: np.concatenate([fold[name] for fold in folds]) for name in names}
