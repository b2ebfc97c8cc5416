"""The trainer that the core finds through its entry point."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from placeloop.core.errors import InputError
from placeloop.decoders.lstm.settings import LstmConfig
from placeloop.decoders.network import Bundle, SignalFacts
from placeloop.decoders.settings import RUN_KEYS
from placeloop.engine.config import Config
from placeloop.offline.networks import Checkpoints
from placeloop.offline.training import Span
from placeloop.recordings import Recording
from placeloop.spaces import build_space
from placeloop_training.backend import keras
from placeloop_training.loop import run_rounds
from placeloop_training.lstm.esa import esa_as_spikes
from placeloop_training.lstm.examples import choose_inputs, cut_steps, in_windows
from placeloop_training.lstm.export import export
from placeloop_training.lstm.networks import PAPER_SEQUENCE
from placeloop_training.lstm.recipes import LiveRecipe, PaperRecipe


class LstmTrainer:
    """Trains the config's one decoder, in the config's space, on `spans` of the recording."""

    def __init__(self, recording: Recording, config: Config, spans: Sequence[Span]) -> None:
        settings = config.decoders[0]
        assert isinstance(settings, LstmConfig) and config.space is not None
        self.config, self.settings = config, settings
        esa = None
        if settings.inputs == "esa":
            recording, esa = esa_as_spikes(recording, settings, spans)
        if settings.cells:
            spikes, cells = recording.spikes, set(settings.cells)
            pairs = zip(spikes.groups.tolist(), spikes.units.tolist(), strict=True)
            recording = replace(
                recording, spikes=spikes[np.array([pair in cells for pair in pairs], bool)]
            )
        counted = (
            settings.model_copy(update={"inputs": "units"}) if esa or settings.cells else settings
        )
        self.inputs = replace(choose_inputs(recording, counted, spans), esa=esa)
        self._steps = cut_steps(recording, self.inputs, settings, spans, config.space.dims)
        signal = recording.signal if esa or config.source.spikes == "detect" else None
        self._signal = SignalFacts(signal.rate, list(signal.channels)) if signal else None
        keras.utils.set_random_seed(settings.seed)
        recipe = PaperRecipe if settings.preset == "paper" else LiveRecipe
        try:
            self.recipe = recipe(settings, self._steps, build_space(config.space))
        except ValueError as error:
            raise InputError(
                f"{recording.path}: too little to train on ({error}, of {settings.step_ms} ms). "
                "Give a longer recording, or a shorter step_ms."
            ) from error

    def train(self, checkpoints: Checkpoints | None) -> None:
        recipe, settings = self.recipe, self.settings
        digest = hashlib.sha256(settings.model_dump_json(exclude=set(RUN_KEYS)).encode())
        digest.update(self._steps.counts.tobytes() + self._steps.targets.tobytes())
        run_rounds(
            recipe.one_round,
            recipe.rounds,
            recipe.variables,
            settings.seed,
            digest.hexdigest(),
            checkpoints,
        )
        recipe.finish()

    def export(self) -> Bundle:
        examples = in_windows(self._steps.counts[:PAPER_SEQUENCE], self.settings.window_steps)
        return Bundle(
            self.settings.model_copy(update={"spiking_model": None}),  # it is among the inputs
            self.inputs,
            export(self.recipe.network, examples),
            self._signal,
        )
