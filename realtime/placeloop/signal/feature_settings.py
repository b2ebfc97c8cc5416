"""The [spiking] table, and how LFP features and entire spiking activity (ESA) are made."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from placeloop.core.settings import Positive, Section
from placeloop.signal.settings import Band

LfpFeature = Literal["lmp", "delta", "theta", "alpha", "beta", "gamma"]


class FeatureConfig(Section):
    """Ahmadi et al. (2021), Sci Rep 11:19045. Only the two cut-offs are from its supplement.

    The other values could not be checked against the paper. Gamma runs from beta to the cut-off.
    """

    cutoff_hz: Annotated[float, Field(gt=30, le=450)] = 100.0
    filter_order: Annotated[int, Field(ge=1, le=8)] = 4
    window_ms: Annotated[int, Field(ge=20, le=2000)] = 256
    step_ms: Annotated[int, Field(ge=5, le=1000)] = 50
    delta_hz: Band = (0.5, 4.0)
    theta_hz: Band = (4.0, 8.0)
    alpha_hz: Band = (8.0, 12.0)
    beta_hz: Band = (12.0, 30.0)
    log_power: bool = True
    esa_high_pass_hz: Annotated[float, Field(gt=0, le=4000)] = 300.0
    esa_low_pass_hz: Annotated[float, Field(gt=0, le=400)] = 12.0
    min_unit_hz: Positive = 0.5


class SpikingConfig(FeatureConfig):
    """With a `model`, its inference is published, made as it was trained. Without, measured ESA."""

    model: Path | None = None
