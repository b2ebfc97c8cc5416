"""The condition on what a population burst replays."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from placeloop.core.messages import Array, Estimate
from placeloop.spaces import Track
from placeloop.triggers.condition import Moment, Setting, Verdict, doubt_about
from placeloop.triggers.replay.calibrated import CalibratedReplay
from placeloop.triggers.replay.settings import ReplaySettings


class _Step(NamedTuple):
    estimate: Estimate
    near_peak: Array
    sharpness: float
    arm: str | None


class ReplayContent:
    """The three tests of Ciliberti et al. (2018), eLife 36275, over the last `window_ms`.

    A burst is under way; the posterior mass near the peak reaches `sharpness`, in the newest
    step and on average; and every peak lies in one arm.

    The optional shuffle test asks whether the earlier steps put more mass near the newest peak
    than they do when each is rotated through the bins at random.

    With `false_alarm`, the calibrated test takes its place.
    """

    Settings = ReplaySettings

    def __new__(cls, settings: ReplaySettings, setting: Setting) -> Any:
        return CalibratedReplay(settings, setting) if settings.false_alarm else super().__new__(cls)

    def __init__(self, settings: ReplaySettings, setting: Setting) -> None:
        self._settings = settings
        self._space = space = setting.need_space()
        self._decoder, self._arm = setting.decoder(settings.decoder), settings.arm_in(space)
        self._burst = setting.detectors.thresholds["bursts"]
        self._step_s = setting.steps_s[self._decoder]
        count = round(settings.window_ms / 1000 / self._step_s)
        if count < 2 or self._step_s > settings.window_ms / 2000:
            raise ValueError(
                f"window_ms must span two steps; give its decoder step_ms = "
                f"{max(settings.window_ms / 3, 5):.0f}, or lengthen the window"
            )
        self._recent: deque[Estimate] = deque(maxlen=count)
        self._judged: tuple[Estimate, Verdict] | None = None
        self._arms = settings.arms_in(space)
        shape = (count - 1, settings.shuffles)
        self._rotations = np.random.default_rng(0).integers(len(space.centers), size=shape)

    def check(self, moment: Moment) -> Verdict:
        estimate, recent = moment.estimates.get(self._decoder), self._recent
        if estimate is not None and not (recent and recent[-1] is estimate):
            if recent and estimate.time - recent[-1].time > 1.5 * self._step_s:
                recent.clear()
            recent.append(estimate)
        if estimate is None or len(recent) != recent.maxlen:
            return Verdict(False, doubt="no estimate")
        if not self._burst.active:
            return Verdict(False, doubt=self._burst.doubt)
        if self._judged is None or self._judged[0] is not estimate:
            span = recent[0].time - self._step_s, estimate.time
            self._judged = estimate, self._settings.weighed(self._judge(), moment, *span)
        return self._judged[1]

    def obstacle(self) -> str | None:
        """Between bursts, `check` does not look at the estimates."""
        return self._burst.doubt or (
            doubt_about(self._recent[-1]) if self._recent else "no estimate"
        )

    def _judge(self) -> Verdict:
        settings = self._settings
        doubt = next(filter(None, map(doubt_about, self._recent)), None)
        steps = [self._describe(estimate) for estimate in self._recent]
        newest = steps[-1]
        sharpness = min(newest.sharpness, sum(step.sharpness for step in steps) / len(steps))
        holds = (
            sharpness >= settings.sharpness
            and newest.arm is not None
            and all(step.arm == newest.arm for step in steps)
            and self._arm in (None, newest.arm)
        )
        evidence = {
            "arm": newest.arm,
            "sharpness": sharpness,
            "burst_sd": self._burst.level,
            "decoded": newest.estimate.position,
        }
        if holds and settings.shuffles:
            evidence["p"] = p = self._shuffle_test(steps)
            holds = p <= settings.significance
        return Verdict(holds, evidence, doubt)

    def _describe(self, estimate: Estimate) -> _Step:
        space, peak = self._space, int(estimate.posterior.argmax())
        if isinstance(space, Track):
            distances = space.bin_distances[peak]
        else:
            distances = space.distance(space.centers, space.centers[peak : peak + 1])
        near = distances <= self._settings.sharpness_radius_cm
        arm = next((name for name, mask in self._arms.items() if mask[peak]), None)
        return _Step(estimate, near, float(estimate.posterior[near].sum()), arm)

    def _shuffle_test(self, steps: list[_Step]) -> float:
        near = steps[-1].near_peak
        earlier = np.array([step.estimate.posterior for step in steps[:-1]], float)
        # masses[i, r] is step i's mass near the newest peak after a rotation by r bins.
        masses = np.fft.irfft(np.fft.rfft(earlier) * np.fft.rfft(near).conj(), len(near))
        shuffled = np.take_along_axis(masses, self._rotations, axis=1).sum(axis=0)
        return float((1 + (shuffled >= masses[:, 0].sum() - 1e-9).sum()) / (1 + len(shuffled)))
