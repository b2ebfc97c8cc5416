"""The model that a recording is analysed with, and whether the two belong together."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from placeloop.core.errors import InputError
from placeloop.decoders.decoder import Decoder, Step
from placeloop.decoders.identity import CellIdentity
from placeloop.engine.config import Config
from placeloop.offline import replaying
from placeloop.offline.training import Span
from placeloop.recordings.recording import Recording
from placeloop.storage.folders import kind_of
from placeloop.storage.model import load_assembly
from placeloop.storage.run import Run

_STEP_S, _CHECKED_S = 0.25, 600.0


def model_and_spikes(recording: Recording, model: Path | None) -> tuple[Decoder, Recording]:
    assembly = load_assembly(replaying.with_models(Config(), [model or _own_model(recording)]))
    return assembly.decoders[0], replaying.suited_to(
        assembly, assembly.config.source.spikes, recording
    )


def _own_model(recording: Recording) -> Path:
    if kind_of(recording.path) == "run":
        run = Run(recording.path)
        config = run.config()
        for each in config.decoders:
            if (
                "replay" in each.can
                and each.name not in config.rivals
                and (model := run.latest_model(each.name))
            ):
                return model
    raise InputError(
        f'{recording.path}: brings no model of its cells; give one with --model, from "placeloop '
        "train\" or from a run's models folder."
    )


def mismatches(decoder: Decoder, recording: Recording, spans: Sequence[Span]) -> Iterator[str]:
    """As a run would find them, in the first ten minutes of each span."""
    identity, same = decoder.identity, list[bool]()
    if not isinstance(identity, CellIdentity):
        return
    for start, end in spans:
        identity.reset()
        for time in np.arange(start, min(end, start + _CHECKED_S), _STEP_S).tolist():
            identity.observe(Step(time, recording.spikes.between(time - _STEP_S, time)))
            same.append(identity.same)
    if same and np.mean(same) < 0.5:
        yield (
            "these do not seem to be the model's cells, so the events' content means nothing. "
            "Check that the model is of the same day, with the same groups and units."
        )
