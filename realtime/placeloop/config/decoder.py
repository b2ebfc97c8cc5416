"""The [[decoders]] tables."""

from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, model_validator

from placeloop.config.section import FileName, Fraction, NonNegative, Positive, Section

DecoderKind = Literal["clusterless", "mua", "sorted"]
DECODER_KINDS: tuple[str, ...] = get_args(DecoderKind)

# Independent bins default to the method of Kloosterman et al. (2014) as published.
_PAPER_DEFAULTS = {
    "step_ms": 250.0,
    "mark_bandwidth_uv": 24.0,
    "position_bandwidth_cm": 6.0,
    "directionality": 0.0,
    "likelihood_weight": 1.0,
    "shrinkage_s": 0.0,
    "kernel_cutoff": 2.0,
    "rate_offset_hz": 0.1,
    "min_speed_cm_s": 10.0,
}

# A saved model fixes these, since its kernels and rates were built with them.
ENCODING_KEYS = (
    "kind",
    "mark_bandwidth_uv",
    "position_bandwidth_cm",
    "directionality",
    "kernel_cutoff",
    "max_kernels",
    "merge_distance",
)


class DecoderConfig(Section):
    kind: DecoderKind = "clusterless"
    name: FileName = "clusterless"
    model: Path | None = None

    mark_bandwidth_uv: Annotated[float, Field(ge=0.01)] = 20.0
    position_bandwidth_cm: Annotated[float, Field(ge=0.01)] = 5.0
    directionality: Fraction = 0.97
    kernel_cutoff: Annotated[float, Field(ge=1, le=6)] = 2.5
    rate_offset_hz: Annotated[float, Field(ge=1e-6, le=100)] = 0.003
    shrinkage_s: NonNegative = 0.03
    max_kernels: Annotated[int, Field(ge=128, le=4_194_304)] = 16_384
    merge_distance: Annotated[float, Field(ge=0, le=1.5)] = 0.5

    learn: bool = True
    min_speed_cm_s: NonNegative = 5.0
    half_life_s: Annotated[float, Field(ge=1)] | None = None
    min_learnt_s: NonNegative = 10.0

    filter: Literal["state", "independent"] = "state"
    step_ms: Annotated[float, Field(ge=5, le=2000, multiple_of=1)] = 20.0
    likelihood_weight: Annotated[float, Field(gt=0, le=1)] = 0.35
    diffusion_cm2_s: Annotated[float, Field(ge=0, le=100_000)] = 40.0
    turn_rate_hz: Annotated[float, Field(ge=0, le=100)] = 1.0
    jump_rate_hz: Annotated[float, Field(ge=0, le=100)] = 0.002
    jump_duration_s: Positive = 0.1

    @model_validator(mode="before")
    @classmethod
    def _fill_dependent_defaults(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        defaults = _PAPER_DEFAULTS if table.get("filter") == "independent" else {}
        if "model" in table:
            defaults = {key: value for key, value in defaults.items() if key not in ENCODING_KEYS}
        kind = table.get("kind")
        return {**defaults, **({"name": kind} if kind in DECODER_KINDS else {}), **table}
