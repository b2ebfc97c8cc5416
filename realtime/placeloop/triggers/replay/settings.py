"""The keys of `kind = "replay"`, and the arms that they name."""

from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from placeloop.core.messages import Array
from placeloop.core.settings import Fraction, Positive
from placeloop.spaces import Space, Track
from placeloop.triggers.evidence import EvidenceSettings
from placeloop.triggers.regions import Region, RegionSettings
from placeloop.triggers.settings import ConditionSettings

SHARPNESS_KEYS = ("window_ms", "sharpness", "sharpness_radius_cm", "shuffles", "significance")


class ReplaySettings(ConditionSettings, EvidenceSettings):
    """Holds when a burst of spikes replays a path on one arm.

    Give `false_alarm`. Without it, the test is by sharpness, which has no known error rate.

    Args:
        decoder: The name of the decoder to use, if there are several.
        arms: Named regions in the place of the track's own arms, as in arms.north = { center_cm =
            [50, 90], radius_cm = 30 }. Without them, an open field is one arm, called "field".
        arm: Fire only for this arm. Call it by its end nodes, as in "1-3", or by a name from
            [space].
        false_alarm: The share of bursts without content that may fire.
        per_minute: Aim at this rate, by asking for more evidence. `false_alarm` stays the limit, so
            raise that if the rate is not reached.
        rival: The name of a decoder whose model is of another maze. The replay must then fit this
            maze better.
        window_ms: By sharpness: the time over which the posterior must be sharp.
        sharpness: By sharpness: the share of the posterior that must lie near its peak.
        sharpness_radius_cm: By sharpness: how near that is.
        shuffles: By sharpness: how many random rotations the earlier steps must also beat.
        significance: By sharpness: the level at which they must beat them.
    """

    detectors: ClassVar = ("bursts",)
    decoder: str | None = None
    arms: Annotated[dict[str, RegionSettings], Field(min_length=1)] | None = None
    arm: str | None = None
    false_alarm: Annotated[float, Field(ge=0.001, le=0.5)] | None = None
    per_minute: Positive | None = None
    rival: str | None = None
    window_ms: Annotated[float, Field(gt=0, le=2000)] = 30.0
    sharpness: Fraction = 0.7
    sharpness_radius_cm: Positive = 14.0
    shuffles: Annotated[int, Field(ge=0, le=100_000)] = 0
    significance: Fraction = 0.05

    @model_validator(mode="after")
    def _check_one_test(self) -> Self:
        unused = SHARPNESS_KEYS if self.false_alarm else ("per_minute", "rival")
        for key in unused:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(
                    f"{key} has no effect beside false_alarm; remove one of them"
                    if self.false_alarm
                    else f"{key} belongs to the calibrated test; add false_alarm = 0.05"
                )
        return self

    def arm_in(self, space: Space) -> str | None:
        """The wanted arm as `arms_in` calls it, however `arm` spells it."""
        own = space.arms if isinstance(space, Track) and not self.arms else ()
        return next((arm.name for arm in own if self.arm in arm.spellings), self.arm)

    def arms_in(self, space: Space) -> dict[str, Array]:
        """The bins of each arm."""
        if self.arms:
            arms = {name: Region(arm, space).mask > 0 for name, arm in self.arms.items()}
        elif isinstance(space, Track):
            arms = space.arm_bins
        elif self.false_alarm:
            arms = {"field": np.ones(len(space.centers), bool)}
        else:
            raise ValueError('an open field has no arms of its own; describe them under "arms"')
        if self.arm is not None and self.arm_in(space) not in arms:
            # A guess at the nearest name could send the stimuli to the wrong arm.
            middles = (np.median(space.centers[bins], axis=0) for bins in arms.values())
            known = (
                f'"{name}" around {at.round().tolist()} cm'
                for name, at in zip(arms, middles, strict=True)
            )
            raise ValueError(f'unknown arm "{self.arm}"; the arms are {", ".join(known)}')
        return arms
