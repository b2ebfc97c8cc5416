"""A trained network with everything needed to run it: model.json and network.onnx."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import msgspec

from placeloop.config.loading import validate
from placeloop.config.lstm import RUN_KEYS, LstmConfig
from placeloop.config.space import SpaceConfig
from placeloop.errors import InputError
from placeloop.networks.inputs import SpikeInputs
from placeloop.storage.folders import create, read_manifest


@dataclass(frozen=True)
class SignalFacts:
    """The wide-band signal that spikes were detected in."""

    rate_hz: float
    channels: list[int]


@dataclass(frozen=True)
class Bundle:
    """The graph maps ("counts", "state") to ("mixture", "next_state").

    "counts" is (1, 1, inputs). "mixture" is (members, lags, components, 1 + 2 dims): a Gaussian
    component's logit, its mean in cm and the logarithm of its SD on each axis.
    """

    config: LstmConfig
    inputs: SpikeInputs
    graph: bytes
    signal: SignalFacts | None = None


def save_bundle(
    path: Path, bundle: Bundle, space: SpaceConfig, preprocessing: Any, force: bool
) -> None:
    manifest = {
        "decoder": bundle.config.model_dump(mode="json", exclude=set(RUN_KEYS)),
        "space": space.model_dump(mode="json", exclude_none=True),
        "preprocessing": preprocessing,
        "signal": bundle.signal and asdict(bundle.signal),
        "inputs": asdict(bundle.inputs),
    }
    create(path, "model", force, manifest)
    (path / "network.onnx").write_bytes(bundle.graph)


def load_bundle(given: LstmConfig) -> Bundle:
    """The bundle that `given` names, with its choices of name, device and lag."""
    path = given.model
    if path is None:
        raise InputError(
            f'decoder "{given.name}" needs a trained network. Make one with "placeloop train", '
            "and give its folder as model."
        )
    manifest = read_manifest(path, "model")
    try:
        inputs = msgspec.convert(manifest["inputs"], SpikeInputs)
        signal = msgspec.convert(manifest["signal"], SignalFacts | None)
        graph = (path / "network.onnx").read_bytes()
    except (KeyError, OSError, msgspec.ValidationError) as error:
        raise InputError(
            f"{path}: not a whole LSTM model ({error}); copy or train it again."
        ) from error
    saved = validate(LstmConfig, manifest.get("decoder"), path)
    for key in given.model_fields_set - set(RUN_KEYS):
        if getattr(given, key) != getattr(saved, key):
            raise InputError(
                f"{path}: was trained with {key} = {getattr(saved, key)!r}, but the config has "
                f"{getattr(given, key)!r}. Remove that key, or train again."
            )
    config = saved.model_copy(update={key: getattr(given, key) for key in RUN_KEYS})
    return Bundle(config, inputs, graph, signal)
