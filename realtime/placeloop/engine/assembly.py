"""From a config to an engine: resolves the space and loads the models."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from placeloop.core.errors import InputError
from placeloop.core.toml_files import revised, validate
from placeloop.decoders.bayesian.baselines import BayesDecoder
from placeloop.decoders.bayesian.decoder import Decoder, PoissonDecoder, Stage
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.decoders.bayesian.settings import BASELINE_BIN_CM, DecoderConfig
from placeloop.decoders.cnn.decoder import CnnDecoder, WaveletInputs
from placeloop.decoders.cnn.settings import CnnConfig
from placeloop.decoders.fusion.decoder import FusionDecoder
from placeloop.decoders.fusion.settings import FusionConfig
from placeloop.decoders.lstm.decoder import LstmDecoder
from placeloop.decoders.lstm.esa import EsaLstmDecoder
from placeloop.decoders.lstm.inputs import SpikeInputs
from placeloop.decoders.lstm.settings import LstmConfig
from placeloop.decoders.network import Bundle, load_bundle, save_bundle
from placeloop.decoders.settings import NetworkConfig
from placeloop.engine.config import AnyDecoder, Config
from placeloop.engine.engine import Engine
from placeloop.signal.settings import DetectionConfig
from placeloop.signal.spiking import InferredSpiking, MeasuredSpiking, SpikingModel
from placeloop.spaces import Space, build_space
from placeloop.spaces.settings import SpaceConfig
from placeloop.storage.folders import read_manifest
from placeloop.storage.model import load_model, model_settings, model_space, snapshot_model

Network = LstmDecoder | CnnDecoder


@dataclass(frozen=True)
class Assembly:
    """`config` is complete: it has the space and the settings that saved models brought."""

    config: Config
    space: Space | None
    decoders: list[Decoder]

    def engine(self, decode: bool = True) -> Engine:
        return Engine(self.config, self.space, self.decoders, decode, self._stages())

    @property
    def networks(self) -> list[Network]:
        return [decoder for decoder in self.decoders if isinstance(decoder, Network)]

    def save(
        self, decoder: Decoder, path: Path, force: bool = False, spikes: str | None = None
    ) -> None:
        """`spikes` says where the training spikes came from, if not as the config has it."""
        assert self.config.space is not None
        if isinstance(decoder, Network):
            save_bundle(path, decoder.bundle, self.config.space, self._preprocessing(spikes), force)
        else:
            assert isinstance(decoder, PoissonDecoder)
            self.snapshot(decoder, force, spikes)(path, True)

    def snapshot(
        self, decoder: PoissonDecoder, force: bool = False, spikes: str | None = None
    ) -> Callable[[Path, bool], None]:
        assert self.config.space is not None
        return snapshot_model(decoder.model, self.config.space, self._preprocessing(spikes), force)

    def _stages(self) -> list[Stage]:
        if (spiking := self.config.spiking) is None:
            return []
        model = spiking.model
        return [InferredSpiking(SpikingModel.load(model)) if model else MeasuredSpiking(spiking)]

    def _preprocessing(self, spikes: str | None) -> dict[str, Any]:
        return {
            "spikes": spikes or self.config.source.spikes,
            "detection": self.config.detection.model_dump(mode="json"),
        }


def assemble(config: Config, default_space: Callable[[], SpaceConfig | None]) -> Assembly:
    for path in [decoder.model for decoder in config.decoders if decoder.model]:
        config = _with_detection_of(path, config)
    space_config = _choose_space(config, default_space)
    if space_config is None:
        if config.decoders:
            raise InputError("decoding needs a space; add a [space] table, or set decoders = [].")
        return Assembly(config, None, [])
    space = build_space(space_config)
    decoders: list[Any] = []
    for each in config.decoders:
        decoders.append(
            _fusion(each, space, decoders)
            if isinstance(each, FusionConfig)
            else _decoder(each, space)
        )
    settings = [decoder.config for decoder in decoders]
    config = config.model_copy(update={"space": space_config, "decoders": settings})
    return Assembly(config, space, list(decoders))


def _choose_space(config: Config, default: Callable[[], SpaceConfig | None]) -> SpaceConfig | None:
    """The config's, or else a saved model's, or else the default.

    A Bayesian model is tied to its bins. A network speaks in centimetres, and suits any.
    """
    paths = [each.model for each in config.decoders if each.model and not _is_network(each)]
    networks = [each.model for each in config.decoders if each.model and _is_network(each)]
    space = config.space or next(map(model_space, paths + networks), None) or default()
    baselines = [isinstance(each, DecoderConfig) and each.is_baseline for each in config.decoders]
    if space and space.bin_cm is None and baselines and all(baselines):
        space = revised(space, {"bin_cm": BASELINE_BIN_CM}, "[space]")
    for path in paths:
        trained_in = model_space(path)
        if trained_in.model_dump() != (space and space.model_dump()):
            raise InputError(
                f"{path}: was trained in the space "
                f"{trained_in.model_dump_json(exclude_defaults=True)}, which differs from this "
                "run's. Remove [space] to use the model's, or train with --config."
            )
    return space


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


def network_decoder(bundle: Bundle[Any, Any], space: Space) -> Network:
    if isinstance(bundle.config, CnnConfig):
        return CnnDecoder(bundle, space)
    return (EsaLstmDecoder if bundle.inputs.esa else LstmDecoder)(bundle, space)


def _is_network(config: AnyDecoder) -> bool:
    return isinstance(config, NetworkConfig)


def _fusion(config: FusionConfig, space: Space, earlier: list[Any]) -> FusionDecoder:
    members = [each for each in earlier if each.name in config.weights]
    if len({getattr(each, "lag_s", 0) for each in members}) > 1:
        raise InputError(f'the members of "{config.name}" differ in lag; give them one lag_s.')
    return FusionDecoder(config, space, min(each.step_s for each in members))


def _decoder(
    config: DecoderConfig | LstmConfig | CnnConfig, space: Space
) -> PoissonDecoder | Network:
    if isinstance(config, LstmConfig):
        return network_decoder(load_bundle(config, SpikeInputs), space)
    if isinstance(config, CnnConfig):
        return CnnDecoder(load_bundle(config, WaveletInputs), space)
    if config.model:
        model = load_model(config.model, space, model_settings(config.model, config))
    else:
        model = EncodingModel(space, config)
    return BayesDecoder(model) if model.config.is_baseline else PoissonDecoder(model)
