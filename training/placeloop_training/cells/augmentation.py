"""Simulated cells, as spike counts by condition and bin along the recording's own path."""

from collections.abc import Sequence

import numpy as np

from placeloop.messages import Array
from placeloop_training.cells.covariates import STEP_S, Covariates
from placeloop_training.cells.glm import CellFit

# The paper's section IV C. It gives no range for theta, and draws rates of class 0 from 0 to 200
# Hz, which a network could tell from the rate alone; they are drawn log-uniformly here.
_PEAK_HZ, _WIDTH_CM, _PER_CM_S, _DIRECTION, _THETA = (6, 9), (10, 100), 0.05, 0.5, 0.5
_CONSTANT_HZ = (0.2, 200)
_FASTEST_PERCENTILE = 99


def balanced(
    covariates: Covariates, count: int, classes: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """`count` cells and their classes, equally many of each.

    λ = α exp(-d² / 2b²) · exp(γ speed) · exp(±η) · exp(κ cos(phase - φ)), as far as the class goes.
    """
    space, exposure = covariates.space, covariates.exposure_s
    speeds = np.minimum(covariates.speeds, np.percentile(covariates.speeds, _FASTEST_PERCENTILE))
    hastened = covariates.tabulate(STEP_S * np.exp(np.minimum(_PER_CM_S * speeds, 8)))
    direction, phase = np.divmod(np.arange(len(exposure) - 1), covariates.phases)
    visited = space.centers[exposure.sum(axis=0) > 0]
    widest = min(_WIDTH_CM[1], max(space.distance(visited, visited[:1]).max() / 2, _WIDTH_CM[0]))
    levels, cells = np.arange(count) % classes, []
    for level in levels:
        distances = space.distance(space.centers, random.choice(visited, 1))
        field = random.uniform(*_PEAK_HZ) * np.exp(
            -((distances / random.uniform(_WIDTH_CM[0], widest)) ** 2) / 2
        )
        if level == 0:
            field = np.exp(random.uniform(*np.log(_CONSTANT_HZ)))
        turns = (direction - random.integers(covariates.directions)) / covariates.directions
        gains = (level >= 3) * _DIRECTION * np.cos(2 * np.pi * turns)
        gains += (
            (level >= 4)
            * _THETA
            * np.cos(2 * np.pi * (phase / covariates.phases + random.random()))
        )
        expected = (
            field * (hastened if level >= 2 else exposure) * np.exp(np.append(0, gains))[:, None]
        )
        cells.append(random.poisson(expected).astype(np.float32))
    return np.array(cells).reshape(count, *exposure.shape), levels


def empirical(
    covariates: Covariates, fits: Sequence[CellFit], count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """`count` cells drawn from these fitted GLMs in turn, each with its source's class."""
    sources = [fits[index % len(fits)] for index in range(count if fits else 0)]
    cells = [random.poisson(each.rates_hz * covariates.exposure_s) for each in sources]
    shape = (len(sources), *covariates.exposure_s.shape)
    return np.array(cells, np.float32).reshape(shape), np.array(
        [each.level for each in sources], int
    )
