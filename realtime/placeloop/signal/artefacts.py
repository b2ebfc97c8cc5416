"""Telling chewing, knocks and steps from ripples."""

import math

from placeloop.core.messages import Array
from placeloop.signal.band import TICK_S

_FLOOR_QUANTILE, _FLOOR_S, _FIRST_TICKS = 0.2, 2.0, 25  # it lies in the pauses between bites
_CEILING_QUANTILE, _CEILING_S = 0.99, 4.0
_RAISED, _LOUD, _FIRST_CEILING = 3.0, 10.0, 30.0  # times the floor
_NEAR_SPIKES, _ABOVE_SPIKES, _FAR_ABOVE_SPIKES = 0.7, 2.0, 10.0  # times the ceiling
_IDENTICAL, _SHARED = 0.9, 0.6
_TRACE, _BROAD, _VERY_BROAD = 0.06, 0.25, 0.5  # of the ripple band's power
_STUCK_SHARE = 0.3
_SURE_S, _FORGET_S = 0.016, 0.02
_HOLD_S = 0.3  # until the next bite, at 4 Hz


class ArtefactVeto:
    """A ripple is narrow in frequency, and differs between electrodes. An artefact is neither.

    P and F are the channels' mean power (µV²) in the ripple band and in its flank. F's running 20th
    percentile is the floor F₀, and its 99th the ceiling, which is about as far as spikes raise it.
    For the channels' analytic signals z, likeness is |mean z|² / mean |z|² in the band where that
    is less, and evenness is (mean |z|)² / mean |z|² in the flank.

    A tick is suspect if the breadth (F - 2F₀) / P is high, or if much of P rings in channels that
    have just stuck. The less alike and even the channels are, the higher F and breadth must be.
    No ripple may start on a suspect tick, and 16 ms of clear ones are an artefact.
    """

    def __init__(self) -> None:
        self._floor = self._usual_likeness = self._evidence_s = 0.0
        self._ceiling = _FIRST_CEILING
        self._ticks, self._until = 0, -math.inf

    def holds(self, time: float) -> bool:
        return time < self._until

    def suspects(self, time: float, powers: Array, stuck: float) -> bool:
        """Take one tick's `powers`, as `pool` smooths them, and the share that is `stuck`."""
        band, flank, shared_band, shared_flank, even_flank = powers.tolist()
        suspect = clear = stuck > _STUCK_SHARE
        if flank > 0 and band > 0:
            self._ticks += 1
            if self._ticks <= _FIRST_TICKS:
                self._floor += (flank - self._floor) / self._ticks
            rise, likeness = flank / self._floor, min(shared_band / band, shared_flank / flank)
            if rise > _RAISED:
                breadth = (flank - 2 * self._floor) / band
                needed = self._rise_needed(rise, breadth, likeness, even_flank / flank)
                suspect, clear = suspect or needed < math.inf, clear or rise > needed
            self._learn(time, rise, likeness)
        self._evidence_s += TICK_S if clear else -self._evidence_s * TICK_S / _FORGET_S
        if self._evidence_s >= _SURE_S:
            self._evidence_s, self._until = _SURE_S, time + _HOLD_S
        return suspect

    def _rise_needed(self, rise: float, breadth: float, likeness: float, evenness: float) -> float:
        """The F / F₀ from which this tick is clear evidence; infinite if it is not even suspect."""
        # Likeness says nothing where there is one channel, or they are always alike.
        likeness = likeness if self._usual_likeness < _SHARED else 0.0
        if likeness > _IDENTICAL and breadth > _TRACE:
            return _LOUD
        if breadth > _BROAD and (likeness > _SHARED or rise > _FAR_ABOVE_SPIKES * self._ceiling):
            return _ABOVE_SPIKES * self._ceiling
        if breadth > _VERY_BROAD and evenness > _SHARED and rise > _NEAR_SPIKES * self._ceiling:
            return _ABOVE_SPIKES * self._ceiling
        return math.inf

    def _learn(self, time: float, rise: float, likeness: float) -> None:
        """Quantiles are tracked by steps in ln F, which shrink as the run goes on."""
        step = max(6 / (self._ticks + 10), TICK_S / _FLOOR_S)
        self._floor *= math.exp(step * (_FLOOR_QUANTILE - (rise < 1)))
        if rise < _RAISED:
            self._usual_likeness += step * (likeness - self._usual_likeness)
        if not self.holds(time):
            step = max(10 / (self._ticks + 500), TICK_S / _CEILING_S)
            self._ceiling *= math.exp(step * (_CEILING_QUANTILE - (rise < self._ceiling)))
