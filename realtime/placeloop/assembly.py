"""From a config to an engine: resolves the space and loads the models."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from placeloop.config.config import Config
from placeloop.config.decoder import DecoderConfig
from placeloop.config.detectors import DetectionConfig
from placeloop.config.loading import validate
from placeloop.config.space import SpaceConfig
from placeloop.decoding.decoder import Decoder, PoissonDecoder
from placeloop.decoding.encoding import EncodingModel
from placeloop.engine import Engine
from placeloop.errors import InputError
from placeloop.spaces import Space, build_space
from placeloop.storage.folders import read_manifest
from placeloop.storage.model import load_model, model_settings, model_space, save_model


@dataclass(frozen=True)
class Assembly:
    """`config` is complete: it has the space and the settings that saved models brought."""

    config: Config
    space: Space | None
    decoders: list[Decoder]

    def engine(self, decode: bool = True) -> Engine:
        return Engine(self.config, self.space, self.decoders, decode)

    def save(self, decoder: Decoder, path: Path, force: bool = False) -> None:
        assert self.config.space is not None and isinstance(decoder, PoissonDecoder)
        preprocessing = {
            "spikes": self.config.source.spikes,
            "detection": self.config.detection.model_dump(mode="json"),
        }
        save_model(path, decoder.model, self.config.space, preprocessing, force)


def assemble(config: Config, default_space: Callable[[], SpaceConfig | None]) -> Assembly:
    """The space is the config's, or else a saved model's, or else `default_space()`."""
    space_config = config.space
    for path in [decoder.model for decoder in config.decoders if decoder.model]:
        trained_in = model_space(path)
        space_config = space_config or trained_in
        if trained_in != space_config:
            raise InputError(
                f"{path}: was trained in the space "
                f"{trained_in.model_dump_json(exclude_defaults=True)}"
                ", which differs from this run's. Remove [space] to use the model's, or train "
                "with --config."
            )
        config = _with_detection_of(path, config)
    space_config = space_config or default_space()
    if space_config is None:
        if config.decoders:
            raise InputError("decoding needs a space; add a [space] table to the config.")
        return Assembly(config, None, [])
    space = build_space(space_config)
    settings = [
        model_settings(each.model, each) if each.model else each for each in config.decoders
    ]
    config = config.model_copy(update={"space": space_config, "decoders": settings})
    return Assembly(config, space, [_decoder(each, space) for each in settings])


def _with_detection_of(path: Path, config: Config) -> Config:
    """Marks depend on how spikes are detected, so a model brings its own way and refuses others."""
    saved = read_manifest(path, "model").get("preprocessing") or {}
    if saved.get("spikes") != "detect" or config.source.spikes != "detect":
        return config
    detection = validate(DetectionConfig, saved.get("detection"), path)
    for key in config.detection.model_fields_set:
        if getattr(config.detection, key) != getattr(detection, key):
            raise InputError(
                f"{path}: was trained with [detection] {key} = {getattr(detection, key)!r}, but "
                f"the config has {getattr(config.detection, key)!r}. Remove that key, or "
                "train again."
            )
    return config.model_copy(update={"detection": detection})


def _decoder(config: DecoderConfig, space: Space) -> Decoder:
    if config.model:
        return PoissonDecoder(load_model(config.model, space, config))
    return PoissonDecoder(EncodingModel(space, config))
