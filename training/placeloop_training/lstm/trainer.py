"""The trainer that the core finds through its entry point."""

import hashlib
from dataclasses import replace

import numpy as np

from placeloop.for_training import (
    Checkpoints,
    InputError,
    Learnt,
    LstmSettings,
    Task,
    learnt_network,
)
from placeloop_training.backend import keras
from placeloop_training.loop import run_rounds
from placeloop_training.lstm.esa import esa_as_spikes
from placeloop_training.lstm.examples import choose_inputs, cut_steps, in_windows
from placeloop_training.lstm.export import export
from placeloop_training.lstm.networks import PAPER_SEQUENCE
from placeloop_training.lstm.recipes import LiveRecipe, PaperRecipe


class LstmTrainer:
    baseline = None

    def __init__(self, settings: LstmSettings, task: Task) -> None:
        self.settings = settings.model_copy(update={"spiking_model": None})  # the inputs hold it
        recording, spans, esa = task.recording, task.spans, None
        self.dims = task.space.centers.shape[1]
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
        self._steps = cut_steps(recording, self.inputs, settings, spans, self.dims)
        self._signal = recording.signal if esa or task.detected else None
        keras.utils.set_random_seed(settings.seed)
        recipe = PaperRecipe if settings.preset == "paper" else LiveRecipe
        try:
            self.recipe = recipe(settings, self._steps, task.space)
        except ValueError as error:
            raise InputError(
                f"{recording.path}: too little to train on ({error}, of {settings.step_ms} ms). "
                "Give a longer recording, or a shorter step_ms."
            ) from error

    def train(self, checkpoints: Checkpoints | None) -> None:
        recipe, settings = self.recipe, self.settings
        digest = hashlib.sha256(settings.model_dump_json(exclude=settings.run_keys).encode())
        digest.update(self._steps.counts.tobytes() + self._steps.targets.tobytes())
        state, key = recipe.variables, digest.hexdigest()
        run_rounds(recipe.one_round, recipe.rounds, state, settings.seed, key, checkpoints)
        recipe.finish()

    def export(self) -> Learnt:
        examples = in_windows(self._steps.counts[:PAPER_SEQUENCE], self.settings.window_steps)
        return learnt_network(export(self.recipe.network, examples), self.inputs, self._signal)
