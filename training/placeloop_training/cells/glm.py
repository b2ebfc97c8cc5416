"""Point-process GLMs, and the step-up tests between them.

ln λ(t) = Σ_i θ_(i, s(t)) g_i(x(t)), where g are splines of place and s is the stratum: one for
place alone, then rest and running, then each direction, then each quarter of the theta cycle
(the paper's eq. 3). Rest keeps a map of its own, so that each model contains the one before, as
a likelihood-ratio test requires.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy
from scipy.stats import chi2, kstest

from placeloop.messages import Array
from placeloop_training.cells.covariates import STEP_S, Covariates

SIGNIFICANCE = 0.01
_RIDGE = 1e-6  # keeps a perfect predictor finite, at a rate of nearly 0
_TOLERANCE, _MAX_ITERATIONS = 1e-7, 60
_LEAST_SPIKES = 0.1


def irls(basis: Array, counts: Array, exposure_s: Array) -> Array:
    """The maximum-likelihood rate of each bin, in Hz.

    Steps that share a bin share a row of the design, so they are summed first. That leaves the
    likelihood as it is at 10 ms.
    """
    seen = exposure_s > 0
    if not counts.any():
        return np.zeros(len(basis))
    used = np.abs(basis[seen]).sum(axis=0) > 0
    design, counts = basis[seen][:, used], counts[seen]
    mean_hz = counts.sum() / exposure_s.sum()
    offset, weights = np.log(mean_hz * exposure_s[seen]), np.zeros(used.sum())

    def objective(trial: Array) -> tuple[float, Array]:
        logs = design @ trial + offset
        expected = np.exp(logs.clip(max=50))
        return counts @ logs - expected.sum() - _RIDGE / 2 * trial @ trial, expected

    value, expected = objective(weights)
    for _ in range(_MAX_ITERATIONS):
        information = (design.T * expected) @ design + _RIDGE * np.eye(len(weights))
        gradient = design.T @ (counts - expected) - _RIDGE * weights
        step = np.linalg.solve(information, gradient)
        if gradient @ step < _TOLERANCE:
            break
        while (better := objective(weights + step))[0] < value - _TOLERANCE:
            step /= 2
        weights, (value, expected) = weights + step, better
    return np.where(seen, mean_hz * np.exp((basis[:, used] @ weights).clip(max=50)), 0)


@dataclass(frozen=True)
class CellFit:
    """`rates_hz` is the chosen model's, by condition and bin. There is a p for each test made."""

    level: int
    p_values: list[float]
    rates_hz: Array


def fit_model(covariates: Covariates, basis: Array, counts: Array, level: int) -> Array:
    """Rates by condition and bin, from spikes counted in the same way."""
    if level == 0:
        return np.full(counts.shape, counts.sum() / covariates.exposure_s.sum())
    strata = covariates.strata(level)
    pairs = zip(_pooled(counts, strata), _pooled(covariates.exposure_s, strata), strict=True)
    return np.array([irls(basis, *pair) for pair in pairs])[strata]


def classify_cell(covariates: Covariates, basis: Array, counts: Array) -> CellFit:
    """Add covariates until one fails to improve the fit."""
    exposure, p_values = covariates.exposure_s, []
    rates = fit_model(covariates, basis, counts, 0)
    for level in range(1, covariates.classes):
        fuller = fit_model(covariates, basis, counts, level)
        gain = _log_likelihood(counts, fuller * exposure) - _log_likelihood(
            counts, rates * exposure
        )
        sizes = [
            _parameters(covariates, basis, rates * exposure, each) for each in (level - 1, level)
        ]
        p_values.append(float(chi2.sf(2 * gain, max(sizes[1] - sizes[0], 1))))
        if not p_values[-1] < SIGNIFICANCE:
            return CellFit(level - 1, p_values, rates)
        rates = fuller
    return CellFit(covariates.classes - 1, p_values, rates)


def rescaled_intervals(covariates: Covariates, fit: CellFit, spike_times: Array) -> Array:
    """1 - exp(-∫λ dt) between successive spikes, which is uniform if the model is right.

    This is the time-rescaling theorem (Brown et al. 2002, Neural Comput 14:325).
    """
    rates = fit.rates_hz[covariates.conditions, covariates.bins]
    steps = covariates.times.searchsorted(spike_times, "right") - 1
    into = spike_times - covariates.times[steps]
    counted = (steps >= 0) & (into < STEP_S)
    steps, before = steps[counted], np.append(0, rates.cumsum()) * STEP_S
    return -np.expm1(-np.diff(before[steps] + rates[steps] * into[counted]))


def goodness_of_fit(intervals: Array) -> tuple[float | None, float | None]:
    """Kolmogorov and Smirnov's statistic, and its p."""
    if not len(intervals):
        return None, None
    result = kstest(intervals, "uniform")
    return float(result.statistic), float(result.pvalue)


def _pooled(table: Array, strata: Array) -> Array:
    return (strata == np.arange(strata.max() + 1)[:, None]) @ table


def _log_likelihood(counts: Array, expected: Array) -> float:
    return float((xlogy(counts, np.maximum(expected, 1e-300)) - expected).sum())


def _parameters(covariates: Covariates, basis: Array, expected: Array, level: int) -> int:
    """Those that the data can tell of. Where no spike is expected, a spline is no freedom."""
    if level == 0:
        return 1
    information = [(basis.T * each) @ basis for each in _pooled(expected, covariates.strata(level))]
    return int((np.linalg.eigvalsh(information) > _LEAST_SPIKES).sum())
