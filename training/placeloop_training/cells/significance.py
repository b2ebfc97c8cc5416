"""Tests of what a cell codes that hold however it bursts or drifts.

Each takes its null distribution from the cell's own spikes, and none assumes that they are Poisson.
"""

import numpy as np
from scipy.linalg import block_diag, solve
from scipy.ndimage import gaussian_filter1d
from scipy.special import xlogy

from placeloop.for_training import Array
from placeloop_training.cells.covariates import SPEED_CLASS, STEP_S, Covariates

_DRAWS = 999
_LEAST_SHIFT_S = 10.0  # longer than a pass through a field
_LEAST_BLOCK_S, _MOST_BLOCKS = 10.0, 100
FEWEST_S = 8 * _LEAST_BLOCK_S  # fewer blocks have too few patterns of signs for a p of 0.01
_DRIFT_BLOCKS = 6.0
_PRIOR_SPIKES = 1.0  # so that two bursts which meet where few spikes are expected do not decide


def place_p(covariates: Covariates, basis: Array, step_counts: Array) -> float:
    """The share of circular shifts of the train that say as much of place as the train itself.

    The statistic is Σ_i n_i ln(n_i / T_i), for the spikes n_i and the time T_i under each spline.
    It orders trains as the spatial information of Skaggs et al. (1993) does.
    """
    steps, weights = len(step_counts), basis.clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    least = min(round(_LEAST_SHIFT_S / STEP_S), steps // 4)
    shifts = np.append(0, np.linspace(least, steps - least, _DRAWS).astype(int))
    firing, bins = np.flatnonzero(step_counts), np.tile(covariates.bins, 2)
    counts = step_counts[firing].astype(float)
    maps = np.array([np.bincount(bins[firing + each], counts, len(basis)) for each in shifts])
    spikes, seconds = maps @ weights, covariates.exposure_s.sum(axis=0) @ weights
    return _rank(xlogy(spikes, spikes / np.maximum(seconds, 1e-9)).sum(axis=1))


def further_p(
    covariates: Covariates, basis: Array, step_counts: Array, rates_hz: Array, level: int
) -> float:
    """Whether blocks of time agree on how the cell departs from the rates of the class before.

    A shift would destroy the place field too, so this is a score test whose blocks have their signs
    flipped at random (Hemerik, Goeman and Finos 2020, J R Stat Soc B 82:841). With signs s and each
    block's score in a row of U, the statistic is sᵀ (U I⁻¹ Uᵀ - U₀ I₀⁻¹ U₀ᵀ) s, where I is the
    Fisher information and 0 marks the class before. Its rates first get a gain that follows the
    cell's slow drift, which would otherwise pass for coding in a rat that tires.
    """
    steps = len(step_counts)
    count = int(np.clip(steps * STEP_S / _LEAST_BLOCK_S, 1, _MOST_BLOCKS))
    blocks = np.arange(steps) * count // steps
    fired, due = (
        gaussian_filter1d(np.bincount(blocks, each), _DRIFT_BLOCKS)
        for each in (step_counts, rates_hz * STEP_S)
    )
    expected = rates_hz * STEP_S * ((fired + 1e-9) / (due + 1e-9))[blocks]
    fuller, simpler = (
        _agreement(covariates, basis, blocks, step_counts - expected, expected, each)
        for each in (level, level - 1)
    )
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1 + _DRAWS, count))
    signs[0] = 1
    return _rank((signs @ (fuller - simpler) * signs).sum(axis=1))


def _agreement(
    covariates: Covariates,
    basis: Array,
    blocks: Array,
    residuals: Array,
    expected: Array,
    level: int,
) -> Array:
    """U I⁻¹ Uᵀ for the model of a class, of (blocks, blocks)."""
    strata = covariates.strata(level)
    shape = (blocks[-1] + 1, strata.max() + 1, len(basis))
    places = strata[covariates.conditions] * len(basis) + covariates.bins

    def maps(values: Array) -> Array:
        return np.bincount(places, values, shape[1] * shape[2]).reshape(shape[1:])

    by_block = np.bincount(blocks * shape[1] * shape[2] + places, residuals, np.prod(shape))
    scores = (by_block.reshape(-1, len(basis)) @ basis).reshape(shape[0], -1)
    information = block_diag(*((basis.T * each) @ basis for each in maps(expected)))
    if level >= SPEED_CLASS:
        speeds = covariates.speeds
        shared = (maps(expected * speeds) @ basis).reshape(-1, 1)
        information = np.block([[information, shared], [shared.T, expected @ speeds**2]])
        scores = np.column_stack([scores, np.bincount(blocks, residuals * speeds)])
    information += _PRIOR_SPIKES * np.eye(len(information))
    return scores @ solve(information, scores.T, assume_a="pos")


def _rank(statistics: Array) -> float:
    """The p of the first among all. What differs from it by rounding alone is a tie."""
    return float(np.mean(statistics >= statistics[0] - 1e-9 * np.abs(statistics).max()))
