"""A whole config, and the checks that span its tables."""

from typing import Annotated, Any, Self, get_args

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from placeloop.core.plugins import plugin_settings
from placeloop.core.settings import Section, suggest
from placeloop.decoders.bayesian.settings import DecoderConfig, DecoderKind
from placeloop.decoders.cnn.settings import CnnConfig
from placeloop.decoders.fusion.settings import FusionConfig
from placeloop.decoders.lstm.settings import LstmConfig
from placeloop.decoders.settings import NETWORK_KINDS
from placeloop.engine.access import ControlConfig
from placeloop.engine.rig import OutputSettings, PublishConfig, SourceSettings, TrackerSettings
from placeloop.signal.feature_settings import SpikingConfig
from placeloop.signal.settings import BurstConfig, DetectionConfig, RippleConfig, ThetaConfig
from placeloop.spaces.settings import SpaceConfig
from placeloop.triggers.settings import InterlockConfig, TriggerConfig, split_trigger

AnyDecoder = DecoderConfig | LstmConfig | CnnConfig | FusionConfig
DECODER_KINDS = (*get_args(DecoderKind), *NETWORK_KINDS)
_OWN_TABLES: dict[Any, type[Section]] = {
    "lstm": LstmConfig,
    "cnn": CnnConfig,
    "fusion": FusionConfig,
}


def decoder_settings(table: Any) -> Any:
    kind = table.get("kind", "clusterless") if isinstance(table, dict) else None
    if isinstance(table, AnyDecoder):
        return table
    if kind is not None and kind not in (known := (*DECODER_KINDS, "fusion")):
        raise ValueError(f'unknown kind "{kind}"; {suggest(kind, known)}')
    return _OWN_TABLES.get(kind, DecoderConfig).model_validate(table)


def _source(table: Any) -> Any:
    return plugin_settings("sources", table, "open-ephys")


def _tracker(table: Any) -> Any:
    if isinstance(table, dict) and table.get("kind") == "none":
        return TrackerSettings.model_validate(table)
    return plugin_settings("trackers", table, "osc")


def _output(table: Any) -> Any:
    return plugin_settings("outputs", table)


class Config(Section):
    source: Annotated[SerializeAsAny[SourceSettings], BeforeValidator(_source)] = Field(
        default_factory=lambda: _source({})
    )
    position: Annotated[SerializeAsAny[TrackerSettings], BeforeValidator(_tracker)] = Field(
        default_factory=lambda: _tracker({})
    )
    space: SpaceConfig | None = None
    detection: DetectionConfig = DetectionConfig()
    decoders: list[Annotated[SerializeAsAny[AnyDecoder], BeforeValidator(decoder_settings)]] = (
        Field(default_factory=lambda: [decoder_settings({})])
    )
    ripples: RippleConfig | None = None
    bursts: BurstConfig | None = None
    theta: ThetaConfig | None = None
    spiking: SpikingConfig | None = None
    publish: PublishConfig = PublishConfig()
    control: ControlConfig = ControlConfig()
    triggers: list[Annotated[TriggerConfig, BeforeValidator(split_trigger)]] = Field(
        default_factory=list
    )
    interlock: InterlockConfig = InterlockConfig()
    outputs: dict[str, Annotated[SerializeAsAny[OutputSettings], BeforeValidator(_output)]] = Field(
        default_factory=dict
    )

    def uses(self, detector: str) -> bool:
        """Whether "ripples", "bursts" or "theta" has a table, or a trigger that relies on it."""
        conditions = (each for trigger in self.triggers for each in trigger.condition.walk())
        return getattr(self, detector) is not None or any(
            detector in condition.detectors for condition in conditions
        )

    def detector(self, name: str) -> Any:
        """The table "ripples", "bursts" or "theta", or its defaults."""
        defaults = {"ripples": RippleConfig, "bursts": BurstConfig, "theta": ThetaConfig}
        return getattr(self, name) or defaults[name]()

    @property
    def needs_signal(self) -> bool:
        return (
            self.source.spikes == "detect"
            or any(map(self.uses, ("ripples", "theta", "spiking")))
            or any(decoder.needs_signal for decoder in self.decoders)
        )

    def with_spikes(self, spikes: str) -> Self:
        return self.model_copy(update={"source": self.source.model_copy(update={"spikes": spikes})})

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for what, names in [
            ("decoders", [decoder.name.lower() for decoder in self.decoders]),
            ("triggers", [trigger.name for trigger in self.triggers]),
        ]:
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f'two {what} are called "{twice[0]}"; give each its own name')
        if self.source.kind == "event-broadcaster" and self.needs_signal:
            raise ValueError("an Event Broadcaster sends no signal; remove what needs one")
        for number, decoder in enumerate(self.decoders):
            earlier = [each.name for each in self.decoders[:number]]
            if absent := [name for name in getattr(decoder, "weights", ()) if name not in earlier]:
                raise ValueError(
                    f'"{decoder.name}" fuses "{absent[0]}", which no [[decoders]] table before it '
                    f"is called; {suggest(absent[0], earlier)}"
                )
        for trigger in self.triggers:
            if unknown := [name for name in trigger.outputs if name not in self.outputs]:
                raise ValueError(
                    f'trigger "{trigger.name}" names the output "{unknown[0]}", which has no '
                    f"[outputs] table; {suggest(unknown[0], self.outputs)}"
                )
        return self
