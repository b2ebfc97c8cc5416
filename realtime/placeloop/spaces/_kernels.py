"""Compiled point estimates."""

import numpy as np

from placeloop.core.compiled import f32, kernel
from placeloop.core.messages import Array


@kernel
def geometric_median(posterior: Array, axes: Array, bin_cm: float) -> tuple[float, float]:
    """Weiszfeld's iteration from the mean, with distances softened by one bin."""
    x = y = f32(0)
    for index in range(len(posterior)):
        x += posterior[index] * axes[0, index]
        y += posterior[index] * axes[1, index]
    softening = f32(bin_cm**2)
    for _ in range(8):
        total = sum_x = sum_y = f32(0)
        for index in range(len(posterior)):
            dx, dy = axes[0, index] - x, axes[1, index] - y
            weight = posterior[index] / np.sqrt(dx * dx + dy * dy + softening)
            total += weight
            sum_x += weight * dx
            sum_y += weight * dy
        x += sum_x / total
        y += sum_y / total
    return float(x), float(y)


@kernel
def least_expected_distance(posterior: Array, distances: Array) -> int:
    expected = np.zeros(len(posterior), np.float32)
    for source in range(len(posterior)):
        mass = posterior[source]
        if mass > 1e-6:
            for target in range(len(posterior)):
                expected[target] += mass * distances[source, target]
    return int(np.argmin(expected))
