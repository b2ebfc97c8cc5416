"""Standardised examples, their scores, and multivariate linear regression on them."""

from dataclasses import dataclass

import numpy as np

from placeloop.for_training import STEPS, Array, time_shifts

_RIDGE = 1e-6  # of the examples' count; it only keeps copies of a channel solvable


@dataclass(frozen=True)
class Standardised:
    """z-scores by the training rows' mean and SD. A constant column becomes 0."""

    values: Array
    mean: Array
    sd: Array

    @classmethod
    def of(cls, raw: Array, training: Array) -> "Standardised":
        raw = raw.reshape(len(raw), -1)
        mean, sd = raw[training].mean(axis=0), raw[training].std(axis=0)
        sd = np.where(sd > 1e-6 * np.maximum(np.abs(mean), 1e-6), sd, np.float32(1))
        return cls((raw - mean) / sd, mean, sd)

    def sequences(self, rows: Array) -> Array:
        """(rows, STEPS, columns), each ending at its row."""
        return self.values[rows[:, None] + np.arange(1 - STEPS, 1)]


def regress(inputs: Array, targets: Array) -> Array:
    """The least-squares weights, of (inputs, targets), for centred data."""
    inputs = inputs.astype(float)
    gram = inputs.T @ inputs + _RIDGE * len(inputs) * np.eye(inputs.shape[1])
    return np.linalg.solve(gram, inputs.T @ targets)


def correlations(predicted: Array, true: Array) -> Array:
    """Pearson's r for each column; 0 where either is constant."""
    first, second = predicted - predicted.mean(axis=0), true - true.mean(axis=0)
    norms = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return (first * second).sum(axis=0) / np.maximum(norms, 1e-12)


def rmse(predicted: Array, true: Array) -> Array:
    return np.sqrt(((predicted - true) ** 2).mean(axis=0))


def shifted_control(predicted: Array, true: Array) -> Array:
    """Each output's correlation with the truth shifted in time, as (shifts, outputs)."""
    return np.array(
        [correlations(predicted, np.roll(true, shift, axis=0)) for shift in time_shifts(len(true))]
    )
