"""The two Bayesian baselines of Tampuu et al. (2019), PLoS Comput Biol 15:e1006822."""

from collections import deque
from typing import Any

import numpy as np

from placeloop.core.messages import Array
from placeloop.decoders.bayesian.decoder import PoissonDecoder
from placeloop.decoders.bayesian.settings import BayesianSettings
from placeloop.decoders.decoder import Context

_MEMORY_STEPS = 15
_TRACK_SCALE, _FIELD_SCALE = 5.0, 1.0


class BayesDecoder(PoissonDecoder):
    """The peak of P(x | counts) over a sliding window, which describes the window's centre.

    "bayes" has a flat prior. "bayes-memory" multiplies by the occupancy p(x) and by the continuity
    constraint exp(-d² / 2σ²), where d is the distance from the previous estimate, and σ is the
    mean distance travelled per step over the last 15 steps, times 5 on a track. That distance is
    taken from the decoder's own unconstrained peaks, since it must not see the true position.
    """

    def __init__(self, settings: BayesianSettings, context: Context) -> None:
        super().__init__(settings, context)
        window_ms = settings.window_ms or settings.step_ms
        self.lag_s = window_ms / 2000
        self._window: deque[Array] = deque(maxlen=round(window_ms / settings.step_ms))
        self._travelled: deque[float] = deque(maxlen=_MEMORY_STEPS)
        self._previous: tuple[Array, Array] | None = None

    def reset(self) -> None:
        self._window.clear()
        self._travelled.clear()
        self._previous = None

    def _infer(self, log_likelihood: Array) -> tuple[Array, dict[str, Any]]:
        self._window.append(log_likelihood.copy())
        total = np.sum(self._window, axis=0)
        if self.settings.kind == "bayes-memory":
            total = self._with_memory(total)
        return super()._infer(total)

    def _with_memory(self, total: Array) -> Array:
        space, allowed = self.space, self.model.prior > 0

        def peak(values: Array) -> Array:
            return space.centers[[np.where(allowed, values, -np.inf).argmax()]]

        total += np.log(self.model.smoothed_occupancy_s + np.float32(1e-9))
        free = peak(total)
        if self._previous:
            previous, previous_free = self._previous
            self._travelled.append(float(space.distance(free, previous_free)[0]))
            scale = _TRACK_SCALE if space.headings == 2 else _FIELD_SCALE
            sigma = max(scale * sum(self._travelled) / len(self._travelled), space.bin_cm)
            total -= (space.distance(space.centers, previous) / sigma) ** 2 / 2
        self._previous = peak(total), free
        return total
