"""Training the networks on real and simulated cells, and testing them on others."""

import time
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from placeloop.for_training import Array
from placeloop_training.cells.augmentation import balanced, fire
from placeloop_training.cells.covariates import Covariates
from placeloop_training.cells.glm import CellFit
from placeloop_training.cells.networks import KINDS, MULTI_CHANNEL, Classifier
from placeloop_training.cells.series import as_series

SIMULATED, TESTED, FOLDS = 4000, 2000, 5
SIZES = (50, 200, 800, SIMULATED)
_AT_ONCE = 200
Examples = tuple[Array, Array]  # series, and classes


class Experiments:
    """`cells` are the real ones' counts. Their labels are GLM-derived."""

    def __init__(
        self, covariates: Covariates, cells: Array, fits: Sequence[CellFit], seed: int
    ) -> None:
        self._covariates, self._fits, self._seed = covariates, fits, seed
        self._cells, self._random = cells, np.random.default_rng(seed)
        self._real = as_series(covariates, cells), np.array([fit.level for fit in fits])
        self._folds = self._random.permutation(len(fits)) % FOLDS
        self._classifier = cache(
            lambda kind, classes: Classifier(kind, self._real[0].shape[1:], classes, seed)
        )
        self._balanced = cache(self._simulate)

    def simulated_accuracy(
        self, classes: int, kind: str = MULTI_CHANNEL, size: int = SIMULATED
    ) -> float:
        """Trained on `size` balanced simulated cells, and tested on others."""
        (series, levels), classifier = self._balanced(classes), self._classifier(kind, classes)
        classifier.fit(series[:size], levels[:size])
        return float((classifier.predict(series[SIMULATED:]) == levels[SIMULATED:]).mean())

    def held_out_classes(
        self, balanced_cells: int = SIMULATED // 2, empirical_cells: int = SIMULATED // 2
    ) -> Array:
        """Each real cell's class, by a network that saw neither it nor any cell made from it."""
        found = np.zeros(len(self._fits), int)
        for fold in np.unique(self._folds):
            classifier = self._trained(self._folds != fold, balanced_cells, empirical_cells)
            found[self._folds == fold] = classifier.predict(self._real[0][self._folds == fold])
        return found

    def export(self) -> tuple[bytes, float]:
        """The network trained on every cell, and its seconds to classify one from its counts."""
        classifier = self._trained(self._folds >= 0, SIMULATED // 2, SIMULATED // 2)
        graph, began = classifier.export(self._real[0]), time.perf_counter()
        classifier.predict(as_series(self._covariates, self._cells))
        return graph, (time.perf_counter() - began) / len(self._cells)

    def by_size(self) -> Iterator[dict[str, Any]]:
        for classes in (2, self._covariates.classes):
            for kind in KINDS:
                for size in SIZES:
                    accuracy = self.simulated_accuracy(classes, kind, size)
                    yield {"classes": classes, "network": kind, "cells": size, "accuracy": accuracy}

    def by_augmentation(self) -> Iterator[dict[str, Any]]:
        for size in (0, *SIZES[1::2]):
            shares = {"balanced": (size, 0), "empirical": (0, size), "both": (size // 2, size // 2)}
            for name, counts in shares.items() if size else [("none", (0, 0))]:
                agreement = float((self.held_out_classes(*counts) == self._real[1]).mean())
                yield {"augmentation": name, "cells": size, "agreement": agreement}

    def training_set(self, chosen: Array, balanced_cells: int, empirical_cells: int) -> Examples:
        fits = [fit for fit, kept in zip(self._fits, chosen, strict=True) if kept]
        series, levels = self._balanced(self._covariates.classes)
        parts = [
            (self._real[0][chosen], self._real[1][chosen]),
            (series[:balanced_cells], levels[:balanced_cells]),
        ]
        for first in range(0, empirical_cells if fits else 0, _AT_ONCE):
            sources = self._random.integers(len(fits), size=min(_AT_ONCE, empirical_cells - first))
            parts.append(self._examples((fits[each] for each in sources), self._random))
        return _joined(parts)

    def _trained(self, chosen: Array, balanced_cells: int, empirical_cells: int) -> Classifier:
        classifier = self._classifier(MULTI_CHANNEL, self._covariates.classes)
        series, levels = self.training_set(chosen, balanced_cells, empirical_cells)
        if len(levels):
            classifier.fit(series, levels)
        return classifier

    def _simulate(self, classes: int) -> Examples:
        random = np.random.default_rng([self._seed, classes])
        rounds = (SIMULATED + TESTED) // _AT_ONCE
        drawn = (balanced(self._covariates, _AT_ONCE, classes, random) for _ in range(rounds))
        return _joined([self._examples(each, random) for each in drawn])

    def _examples(self, models: Iterable[CellFit], random: np.random.Generator) -> Examples:
        cells, levels = fire(self._covariates, models, random)
        return as_series(self._covariates, cells), levels


def _joined(parts: Sequence[Examples]) -> Examples:
    return np.concatenate([each for each, _ in parts]), np.concatenate([each for _, each in parts])
