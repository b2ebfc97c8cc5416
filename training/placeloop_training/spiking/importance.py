"""Which features and channels the linear model draws on."""

from typing import Any

import numpy as np

from placeloop.for_training import LFP_FEATURES, Array
from placeloop_training.spiking.dataset import Dataset, Target
from placeloop_training.spiking.linear import Standardised, correlations, regress


def _alone(data: Dataset, features: Array, targets: Standardised) -> Array:
    """Each output's test correlation with a regression on these features alone."""
    inputs = Standardised.of(features, data.training).values
    weights = regress(inputs[data.training], targets.values[data.training])
    return correlations(inputs[data.test] @ weights, targets.values[data.test])


def _coefficients(data: Dataset, features: Array, targets: Standardised) -> Array:
    """|weight| by channel, feature and output, in a regression on them all."""
    inputs = Standardised.of(features, data.training).values[data.training]
    return np.abs(regress(inputs, targets.values[data.training])).reshape(*features.shape[1:], -1)


def compare_features(data: Dataset, targets: Standardised) -> list[dict[str, Any]]:
    return [
        {
            "cutoff_hz": cutoff,
            "feature": name,
            "correlation": float(_alone(data, lfp[:, :, column], targets).mean()),
            "coefficient": float(weights[:, column].mean()),
        }
        for cutoff, lfp in data.lfp.items()
        for weights in [_coefficients(data, lfp, targets)]
        for column, name in enumerate(LFP_FEATURES)
    ]


def channel_importance(data: Dataset, features: Array, targets: Standardised) -> dict[str, Array]:
    """By correlation and by coefficient, each as (channels, outputs)."""
    return {
        "correlation": np.array([_alone(data, each, targets) for each in features.swapaxes(0, 1)]),
        "coefficient": _coefficients(data, features, targets).mean(axis=1),
    }


def distances_um(target: Target, geometry: Array | None, channels: int) -> Array:
    """From each channel to where each output was recorded; NaN where that is unknown."""
    distances = np.full((channels, len(target.names)), np.nan)
    for output, rows in enumerate(target.channels):
        if geometry is not None and rows:
            distances[:, output] = np.linalg.norm(geometry - geometry[rows].mean(axis=0), axis=1)
    return distances
