"""placeloop from Python. This module and `placeloop.extend` are public; all others may change."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import (
    Array,
    Block,
    Clock,
    Command,
    Decision,
    Estimate,
    Position,
    Spikes,
)
from placeloop.core.toml_files import load_config, validate
from placeloop.engine.assembly import Assembly, assemble
from placeloop.engine.config import Config
from placeloop.engine.engine import Engine
from placeloop.offline import evaluation, replaying, training
from placeloop.offline.preparation import choose_decoder, prepare
from placeloop.offline.suitability import suit_to_recording
from placeloop.recordings import Recording, open_recording
from placeloop.recordings.formats.npz import from_arrays

__all__ = [
    "Block",
    "Clock",
    "Command",
    "Decision",
    "Decoded",
    "Estimate",
    "InputError",
    "Model",
    "Position",
    "Spikes",
    "engine",
    "load_model",
    "open_recording",
    "recording",
    "train",
]
Settings = Mapping[str, Any] | str | PathLike[str]
Span = tuple[float, float]


def recording(**arrays: Any) -> Recording:
    """A recording from arrays, with the keys of an .npz file."""
    try:
        return from_arrays(
            Path("the arrays"), {key: np.asarray(each) for key, each in arrays.items()}
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"the arrays are no recording: {error}.") from error


@dataclass(frozen=True)
class Decoded:
    """Row by row: the moment described (s), the position (cm), and the posterior over `bins`."""

    times: Array
    positions: Array
    posteriors: Array
    bins: Array


class Model:
    """A trained decoder, from `train` or `load_model`."""

    def __init__(self, assembly: Assembly, spikes: str) -> None:
        self._assembly, self._spikes = assembly, spikes

    def decode(self, recording: Recording, span: Span | None = None) -> Decoded:
        """Decode causally, from a fresh state and without learning."""
        assembly = self._assembly
        assert assembly.space is not None
        config = suit_to_recording(assembly.config.with_spikes(self._spikes), recording)
        recording = training.with_detected_spikes(recording, config)
        replaying.check_networks(assembly, recording)
        estimates = list(training.decode(recording, assembly, span or recording.span()))
        bins = assembly.space.centers
        return Decoded(
            np.array([each.time - each.lag_s for each in estimates]),
            np.array([each.position for each in estimates]).reshape(-1, bins.shape[1]),
            np.array([each.posterior for each in estimates]).reshape(-1, len(bins)),
            bins,
        )

    def save(self, path: str | PathLike[str], force: bool = False) -> None:
        self._assembly.save(self._assembly.decoders[0], Path(path), force, self._spikes)


def train(
    recording: Recording,
    decoder: str = "clusterless",
    span: Span | None = None,
    config: Settings | None = None,
    **settings: Any,
) -> Model:
    """Fit a decoder to `span`, or to everything. `settings` are keys of its [[decoders]] table."""
    base = _config(config or {})
    recording, chosen = prepare(recording, base, choose_decoder(base, decoder, settings, []))
    return Model(
        evaluation.train(recording, chosen, [span or recording.span()]), chosen.source.spikes
    )


def load_model(path: str | PathLike[str]) -> Model:
    config = replaying.with_models(Config(), [Path(path)])
    config = assemble(config, lambda: None).config
    return Model(assemble(config.with_spikes("stream"), lambda: None), config.source.spikes)


def engine(config: Settings) -> Engine:
    """The live engine, for a config file or a dict of its tables.

    `push(message)` returns the estimates and decisions that the message completed. It drives no
    output: a Decision whose outcome is "fire" is for the caller to act on.
    """
    return assemble(_config(config), lambda: None).engine()


def _config(config: Settings) -> Config:
    if isinstance(config, Mapping):
        return validate(Config, dict(config), "the config")
    return load_config(Path(config))
