"""What the CNN is shown, and what its outputs mean."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from msgspec import Meta

from placeloop.core.messages import Array

MAX_SCORE = 1e4


@dataclass(frozen=True)
class Target:
    """One head. A circular one gives a cosine and a sine, and stands for an angle in radians."""

    name: str
    size: Annotated[int, Meta(ge=1, le=2)]
    circular: bool = False


@dataclass(frozen=True)
class WaveletInputs:
    """score = (power - median) · gain, by channel and band. The gain is 1 / MAD, or 0 if flat."""

    channels: list[int]
    frequencies_hz: list[float]
    medians: list[list[float]]
    gains: list[list[float]]
    targets: list[Target]

    def scores(self, power: Array) -> Array:
        medians, gains = self.tables
        scores = power - medians
        scores *= gains
        return np.clip(scores, -MAX_SCORE, MAX_SCORE, out=scores)

    @cached_property
    def tables(self) -> tuple[Array, Array]:
        return np.array(self.medians, np.float32), np.array(self.gains, np.float32)

    def split(self, outputs: Array) -> dict[str, Array]:
        """The last axis of the graph's outputs, as (..., size) by target; angles have size 1."""
        values, first = {}, 0
        for target in self.targets:
            part, first = outputs[..., first : first + target.size], first + target.size
            values[target.name] = (
                np.arctan2(part[..., 1:], part[..., :1]) if target.circular else part
            )
        return values
