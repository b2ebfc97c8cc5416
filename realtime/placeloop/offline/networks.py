"""The way from the core to the training package, which it knows only by entry points."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from placeloop.core.plugins import require_plugin
from placeloop.engine.assembly import Assembly, network_decoder
from placeloop.engine.config import Config
from placeloop.offline.training import Span, only_positions_in
from placeloop.recordings import Recording
from placeloop.recordings.playback import space_of
from placeloop.spaces import build_space


@dataclass(frozen=True)
class Checkpoints:
    """Where training keeps its progress, and whether to go on from what is there."""

    path: Path
    resume: bool


def trainer_for(recording: Recording, config: Config, spans: Sequence[Span]) -> Any:
    recording = only_positions_in(recording, spans)
    trainer = require_plugin("trainers", config.decoders[0].kind)
    space = config.space or space_of(recording)
    return trainer(recording, config.model_copy(update={"space": space}), spans)


def fit_network(
    recording: Recording, config: Config, spans: Sequence[Span], checkpoints: Checkpoints | None
) -> Assembly:
    """Train, export, and load the export: what is scored is the graph that runs live."""
    trainer = trainer_for(recording, config, spans)
    trainer.train(checkpoints)
    bundle, space = trainer.export(), build_space(trainer.config.space)
    config = trainer.config.with_spikes("stream").model_copy(update={"decoders": [bundle.config]})
    return Assembly(config, space, [network_decoder(bundle, space)])
