"""The [spiking] table, and how LFP features and entire spiking activity (ESA) are made."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from placeloop.core.settings import Positive, Section
from placeloop.signal.settings import Band

LfpFeature = Literal["lmp", "delta", "theta", "alpha", "beta", "gamma"]


class FeatureConfig(Section):
    """Ahmadi et al. (2021), Sci Rep 11:19045. Only the two cut-offs are from its supplement.

    The other values could not be checked against the paper.

    Args:
        cutoff_hz: The LFP's low-pass, which is also the top of the gamma band. The paper also uses
            300.
        filter_order: The order of that filter.
        window_ms: The length of the window in which each feature is measured.
        step_ms: The time between two windows.
        delta_hz: The delta band.
        theta_hz: The theta band.
        alpha_hz: The alpha band.
        beta_hz: The beta band. Gamma runs from its top to `cutoff_hz`.
        log_power: Whether to take the logarithm of each band's power.
        esa_high_pass_hz: The high-pass before the signal is rectified for entire spiking activity
            (ESA).
        esa_low_pass_hz: The low-pass after that.
        min_unit_hz: Units that fire less often than this are not inferred.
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
    """Publishes spiking that is inferred from LFP or, without a model, measured as ESA.

    Args:
        model: The folder of a model from "placeloop infer-spiking". It brings its own settings.
    """

    model: Path | None = None
