"""A [[decoders]] table of kind "lstm"."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from placeloop.config.section import FileName, WithDependentDefaults

Lag = Annotated[float, Field(ge=0, le=5)]
RUN_KEYS = ("name", "model", "device", "lag_s")  # every other key is fixed by training


class LstmConfig(WithDependentDefaults):
    kind: Literal["lstm"] = "lstm"
    name: FileName = "lstm"
    model: Path | None = None
    device: Literal["auto", "cpu", "cuda"] = "auto"
    lag_s: Lag | None = None

    preset: Literal["live", "paper"] = "live"
    inputs: Literal["auto", "units", "marks"] = "auto"
    step_ms: Annotated[int, Field(ge=10, le=2000)] = 200
    window_ms: Annotated[int, Field(ge=10, le=10_000)] = 200
    lags_s: Annotated[list[Lag], Field(min_length=1, max_length=8)] = Field(
        default_factory=lambda: [0.0, 0.7]
    )
    width: Annotated[int, Field(ge=4, le=2048)] = 80
    members: Annotated[int, Field(ge=1, le=16)] = 3
    updates: Annotated[int, Field(ge=1)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0

    @property
    def needs_signal(self) -> bool:
        return False

    @property
    def window_steps(self) -> int:
        return self.window_ms // self.step_ms

    @classmethod
    def dependent_defaults(cls, table: dict[str, Any]) -> dict[str, Any]:
        if table.get("preset") != "paper":
            return {"window_ms": table.get("step_ms", 200)}
        window_ms = table.get("window_ms", 1400)
        centre = {"lags_s": [window_ms / 2000]} if isinstance(window_ms, int | float) else {}
        return {"window_ms": window_ms, "width": 512, "members": 1, **centre}

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.window_ms % self.step_ms and not self.model:
            raise ValueError(f"make window_ms a multiple of step_ms ({self.step_ms})")
        return self
