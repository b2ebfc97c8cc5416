"""Sharp-wave ripples and multi-unit bursts: levels that rise above a running baseline."""

import math

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Block, Detection, Tracked
from placeloop.signal._event_kernels import standardise
from placeloop.signal.band import TICK_MS, TICK_S, Band
from placeloop.signal.settings import BurstConfig, EventConfig, RippleConfig

_HASTE = 0.2  # time counts this much faster for each SD above threshold, so clear events wait less
_VETO_S = 0.05  # noise that has just ended still rings in the other channels


class Threshold:
    """Scores values against their exponentially weighted mean and SD, and marks events.

    `doubt` says why the detector cannot tell at present, in which case it is not `active`.
    """

    def __init__(self, kind: str, config: EventConfig) -> None:
        self._kind, self.config = kind, config
        self.active = False
        self.level = self._peak = 0.0
        self._above_ms = 0.0
        self.doubt: str | None = "no signal"
        self._moments = np.zeros((2, 0))
        self._scores = np.zeros(0)
        self._ticks = 0

    def score(self, values: Array) -> Array:
        if len(values) != len(self._scores):
            self._moments, self._scores = np.zeros((2, len(values))), np.zeros(len(values))
            self._ticks = 0
        self._ticks += 1
        settled = self._ticks * TICK_S > self.config.warmup_s
        step = max(1 / self._ticks, TICK_S / self.config.baseline_s)
        standardise(values, self._moments, step, settled, self._scores)
        self.doubt = None if settled else "baseline not learnt"
        return self._scores

    def decide(
        self, time: float, level: float, may_start: bool, tracked: Tracked | None
    ) -> Detection | None:
        config, self.level, self._peak = self.config, level, max(self._peak, level)
        if config.max_speed_cm_s is not None:
            if tracked is None or tracked.speed_cm_s is None:
                self.doubt = self.doubt or "tracking lost"
            elif tracked.speed_cm_s > config.max_speed_cm_s:
                may_start = False
        excess = level - config.threshold_sd
        self._above_ms = self._above_ms + TICK_MS * (1 + _HASTE * excess) if excess >= 0 else 0.0
        if self.doubt or level <= config.end_sd:
            self.active = False
        elif not self.active and may_start and self._above_ms > config.min_duration_ms:
            self.active = True
            return Detection(time, self._kind, level)
        return None

    def take_peak(self) -> float:
        """The highest level since the last call, for display."""
        peak, self._peak = self._peak, self.level
        return peak

    def suspend(self, reason: str) -> None:
        self.active, self.doubt, self._above_ms = False, reason, 0.0


class RippleDetector:
    """The level is the z-score of √Σ envelope² over the channels, in the ripple band.

    This is the statistic of Kay et al. (2016), Nature 531:185, made causal.

    An event needs `min_channels` that are each `agreement_sd` above their own baseline, and is
    vetoed while the noise channel is `veto_sd` above its own.
    """

    def __init__(self, config: RippleConfig) -> None:
        self._config = config
        self._band = Band("ripples", config.band_hz, 2, config.smoothing_ms / 1000)
        self._vetoed_until = -math.inf
        self.threshold = Threshold("ripple", config)

    def push(self, block: Block) -> None:
        config = self._config
        noise = [] if config.noise_channel is None else [config.noise_channel]
        channels = config.channels or [each for each in block.channels if each not in noise]
        if config.min_channels > len(channels):
            raise InputError(
                f"[ripples] min_channels is {config.min_channels}, but only {len(channels)} "
                "channels are watched; lower it or add channels."
            )
        self._band.push(block, [*channels, *noise])

    def tick(self, time: float, blanked: bool, tracked: Tracked | None) -> Detection | None:
        config, powers = self._config, self._band.read(time)
        if powers is None or blanked:
            self.threshold.suspend("blanked" if blanked else "no signal")
            return None
        watched = len(powers) - (config.noise_channel is not None)
        values = powers.tolist()
        scores = self.threshold.score(np.sqrt([*values, sum(values[:watched])])).tolist()
        if config.noise_channel is not None and scores[watched] >= config.veto_sd:
            self._vetoed_until = time + _VETO_S
            self.threshold.active = False
        agreed = sum(score >= config.agreement_sd for score in scores[:watched])
        may_start = agreed >= config.min_channels and time > self._vetoed_until
        return self.threshold.decide(time, scores[-1], may_start, tracked)


class BurstDetector:
    """The level is the z-score of the rate of all spikes, smoothed exponentially."""

    def __init__(self, config: BurstConfig) -> None:
        self._smoothing = -math.expm1(-TICK_S / (config.smoothing_ms / 1000))
        self._rate_hz = np.zeros(1)
        self.threshold = Threshold("burst", config)

    def tick(
        self, time: float, spikes: int, blanked: bool, tracked: Tracked | None
    ) -> Detection | None:
        if blanked:
            self._rate_hz[0] = 0
            self.threshold.suspend("blanked")
            return None
        self._rate_hz[0] += self._smoothing * (spikes / TICK_S - self._rate_hz[0])
        level = float(self.threshold.score(self._rate_hz)[0])
        return self.threshold.decide(time, level, True, tracked)
