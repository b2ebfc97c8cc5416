"""What the [[decoders]] tables of all networks share."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from placeloop.core.settings import FileName, WithDependentDefaults

Lag = Annotated[float, Field(ge=0, le=5)]
Device = Literal["auto", "cpu", "cuda"]
RUN_KEYS = ("name", "model", "device", "threads", "lag_s")  # every other key is fixed by training
NETWORK_KINDS = ("lstm", "cnn")


class NetworkConfig(WithDependentDefaults):
    name: FileName
    model: Path | None = None
    device: Device = "auto"
    threads: Annotated[int, Field(ge=1, le=64)] = 1
    lag_s: Lag | None = None
    updates: Annotated[int, Field(ge=1)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
