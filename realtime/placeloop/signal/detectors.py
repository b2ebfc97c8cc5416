"""The event detectors that a config asks for, stepped together."""

from collections.abc import Mapping
from typing import Any

from placeloop.core.messages import Array, Block, Detection, Tracked
from placeloop.signal.band import TICK_S
from placeloop.signal.events import BurstDetector, RippleDetector, Threshold
from placeloop.signal.theta import ThetaTracker


class Detectors:
    def __init__(self, tables: Mapping[str, Any]) -> None:
        """`tables` has the settings of those in use: "ripples", "bursts" and "theta"."""
        self.ripples = RippleDetector(tables["ripples"]) if "ripples" in tables else None
        self.bursts = BurstDetector(tables["bursts"]) if "bursts" in tables else None
        self.theta = ThetaTracker(tables["theta"]) if "theta" in tables else None

    def need_theta(self) -> ThetaTracker:
        if self.theta is None:
            raise ValueError("it needs theta; add a [theta] table")
        return self.theta

    def __bool__(self) -> bool:
        return bool(self.ripples or self.bursts or self.theta)

    @property
    def thresholds(self) -> dict[str, Threshold]:
        named = {"ripples": self.ripples, "bursts": self.bursts}
        return {name: each.threshold for name, each in named.items() if each}

    def retune(self, tables: Mapping[str, Any]) -> None:
        for name, threshold in self.thresholds.items():
            threshold.config = tables[name]
        if self.theta:
            self.theta.config = tables["theta"]

    def push(self, block: Block) -> None:
        for detector in (self.ripples, self.theta):
            if detector:
                detector.push(block)

    def tick(
        self, time: float, spike_times: Array, blanked: bool, tracked: Tracked | None
    ) -> list[Detection]:
        """Advance to `time`, given the recent spike times in order."""
        found = []
        if self.ripples:
            found.append(self.ripples.tick(time, blanked, tracked))
        if self.bursts:
            first, last = spike_times.searchsorted((round(time - TICK_S, 3), time)).tolist()
            found.append(self.bursts.tick(time, last - first, blanked, tracked))
        if self.theta:
            self.theta.tick(time, blanked)
        return [detection for detection in found if detection]
