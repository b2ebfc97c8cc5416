"""Simulated cells along the recording's own path."""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from placeloop.for_training import Array
from placeloop_training.cells.covariates import Covariates
from placeloop_training.cells.glm import CellFit

# The paper's section IV C. It gives no range for theta, and draws rates of class 0 from 0 to 200
# Hz, which a network could tell from the rate alone; they are drawn log-uniformly here.
_PEAK_HZ, _WIDTH_CM, _PER_CM_S, _DIRECTION, _THETA = (6, 9), (10, 100), 0.05, 0.5, 0.5
_CONSTANT_HZ = (0.2, 200)


def balanced(
    covariates: Covariates, count: int, classes: int, random: np.random.Generator
) -> Iterator[CellFit]:
    """Models of each class in turn.

    λ = α exp(-d² / 2b²) · exp(γ speed) · exp(±η) · exp(κ cos(phase - φ)), as far as the class goes.
    """
    space, exposure = covariates.space, covariates.exposure_s
    direction, phase = np.divmod(np.arange(len(exposure) - 1), covariates.phases)
    visited = space.centers[exposure.sum(axis=0) > 0]
    widest = np.clip(space.distance(visited, visited[:1]).max() / 2, *_WIDTH_CM)
    for level in (np.arange(count) % classes).tolist():
        distances = space.distance(space.centers, random.choice(visited, 1))
        field = random.uniform(*_PEAK_HZ) * np.exp(
            -((distances / random.uniform(_WIDTH_CM[0], widest)) ** 2) / 2
        )
        if level == 0:
            field[:] = np.exp(random.uniform(*np.log(_CONSTANT_HZ)))
        turns = (direction - random.integers(covariates.directions)) / covariates.directions
        gains = (level >= 3) * _DIRECTION * np.cos(2 * np.pi * turns)
        turns = phase / covariates.phases + random.random()
        gains += (level >= 4) * _THETA * np.cos(2 * np.pi * turns)
        yield CellFit(level, np.outer(np.exp(np.append(0, gains)), field), (level >= 2) * _PER_CM_S)


def fire(
    covariates: Covariates, models: Iterable[CellFit], random: np.random.Generator
) -> tuple[Array, Array]:
    """A cell from each model, as counts of (cells, conditions, bins), and their classes.

    Models from `balanced` give balanced augmentation, and fitted ones empirical augmentation.
    """
    exposure, cells, levels = cache(covariates.hastened_s), [], []
    for model in models:
        cells.append(random.poisson(model.rates_hz * exposure(model.speed_gain)))
        levels.append(model.level)
    return np.array(cells, np.float32).reshape(-1, *covariates.exposure_s.shape), np.array(
        levels, int
    )
