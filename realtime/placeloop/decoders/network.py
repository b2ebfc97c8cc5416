"""A trained network with everything needed to run it: model.json and network.onnx."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec

from placeloop.core.errors import InputError
from placeloop.core.messages import Block
from placeloop.core.onnx_runtime import MAX_GRAPH_BYTES
from placeloop.core.toml_files import validate
from placeloop.decoders.settings import RUN_KEYS, NetworkConfig
from placeloop.signal.continuity import same_rate
from placeloop.spaces.settings import SpaceConfig
from placeloop.storage.folders import check_kind, create, read_inside, read_manifest

Settings = TypeVar("Settings", bound=NetworkConfig)
Inputs = TypeVar("Inputs")


@dataclass(frozen=True)
class SignalFacts:
    """The continuous signal that a network's input was made from."""

    rate_hz: float
    channels: list[int]

    def is_within(self, block: Block) -> bool:
        return same_rate(block.rate, self.rate_hz) and set(self.channels) <= set(block.channels)


@dataclass(frozen=True)
class Bundle(Generic[Settings, Inputs]):
    """`inputs` says how the graph's input is made. Each decoder describes its own graph."""

    config: Settings
    inputs: Inputs
    graph: bytes
    signal: SignalFacts | None = None

    def lag_s(self) -> float:
        """The output that the run has chosen, or else the least lagged."""
        config: Any = self.config
        lag_s: float = min(config.lags_s) if config.lag_s is None else config.lag_s
        if lag_s not in config.lags_s:
            raise InputError(
                f"{config.model}: has outputs for lag_s = {config.lags_s}, not {lag_s:g}. "
                "Choose one of them, or train with --lag."
            )
        return lag_s


def save_bundle(
    path: Path, bundle: Bundle[Any, Any], space: SpaceConfig, preprocessing: Any, force: bool
) -> None:
    manifest = {
        "decoder": bundle.config.model_dump(mode="json", exclude=set(RUN_KEYS)),
        "space": space.model_dump(mode="json", exclude_none=True),
        "preprocessing": preprocessing,
        "signal": msgspec.to_builtins(bundle.signal),
        "inputs": msgspec.to_builtins(bundle.inputs),
    }
    create(path, "model", force, manifest)
    (path / "network.onnx").write_bytes(bundle.graph)


def load_bundle(given: Settings, kind_of_inputs: type[Inputs]) -> Bundle[Settings, Inputs]:
    """The bundle that `given` names, with its choices of name, device and lag."""
    path = given.model
    if path is None:
        raise InputError(
            f'decoder "{given.name}" needs a trained network. Make one with "placeloop train", '
            "and give its folder as model."
        )
    manifest = read_manifest(path, "model")
    check_kind(path, manifest, given.model_dump()["kind"])
    try:
        inputs = msgspec.convert(manifest["inputs"], kind_of_inputs)
        signal = msgspec.convert(manifest["signal"], SignalFacts | None)
        graph = read_inside(path, "network.onnx", MAX_GRAPH_BYTES)
    except (KeyError, OSError, msgspec.ValidationError) as error:
        raise InputError(f"{path}: not a whole model ({error}); copy or train it again.") from error
    saved = validate(type(given), manifest.get("decoder"), path)
    for key in given.model_fields_set - set(RUN_KEYS):
        if getattr(given, key) != getattr(saved, key):
            raise InputError(
                f"{path}: was trained with {key} = {getattr(saved, key)!r}, but the config has "
                f"{getattr(given, key)!r}. Remove that key, or train again."
            )
    config = saved.model_copy(update={key: getattr(given, key) for key in RUN_KEYS})
    return Bundle(config, inputs, graph, signal)
