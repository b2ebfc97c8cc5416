"""A [[decoders]] table of kind "cnn"."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from placeloop.core.settings import FileName
from placeloop.decoders.network import Lag, NetworkSettings
from placeloop.decoders.settings import Needs
from placeloop.signal.settings import Channels

BEHAVIOUR = ("position", "speed", "head_direction")


class CnnSettings(NetworkSettings):
    """A convolutional network on the wavelets of any continuous signal, which is trained
    beforehand.

    Only `device`, `threads` and `lag_s` may change from run to run. Training fixes the other keys.

    Args:
        preset: "live" trains in minutes. "paper" is the network of Frey et al. (2021), and
            "streaming" its causal form.
        bands: "lfp" uses only frequencies below 250 Hz, and "spikes" only those above.
        channels: The channels to use. By default it uses all.
        common_reference: Whether to subtract the mean of the channels. The paper's preset does.
        targets: Columns of a table to decode as well as position.
        circular_targets: The same, for angles in radians.
        width: The number of filters in each layer.
    """

    kind: Literal["cnn"] = "cnn"
    name: FileName = "cnn"

    preset: Literal["live", "streaming", "paper"] = "live"
    bands: Literal["all", "lfp", "spikes"] = "all"
    channels: Channels | None = None
    common_reference: bool = False
    targets: list[str] = Field(default_factory=list)
    circular_targets: list[str] = Field(default_factory=list)
    lags_s: Annotated[list[Lag], Field(min_length=1, max_length=1)] = Field(
        default_factory=lambda: [0.0]
    )
    width: Annotated[int, Field(ge=2, le=256)] = 64

    @property
    def needs(self) -> Needs:
        return Needs(signal=True)

    @property
    def extra_targets(self) -> dict[str, bool]:
        return dict.fromkeys(self.targets, False) | dict.fromkeys(self.circular_targets, True)

    @classmethod
    def _dependent_defaults(cls, table: dict[str, Any]) -> dict[str, Any]:
        return {"common_reference": table.get("preset") == "paper"}

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = [*BEHAVIOUR, *self.targets, *self.circular_targets]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f'"{twice[0]}" is a target already; name it once, or rename it')
        if self.channels and len(set(self.channels)) < len(self.channels):
            raise ValueError("a channel is listed twice; remove one")
        return self
