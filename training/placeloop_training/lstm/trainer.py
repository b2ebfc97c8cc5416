"""The trainer that the core finds through its entry point."""

import hashlib
import warnings
from dataclasses import replace

import numpy as np

from placeloop.for_training import (
    Checkpoints,
    InputError,
    Learnt,
    LstmSettings,
    Recording,
    Spikes,
    Task,
    learnt_network,
)
from placeloop_training.backend import keras
from placeloop_training.loop import run_rounds
from placeloop_training.lstm.earlier import Earlier
from placeloop_training.lstm.esa import esa_as_spikes
from placeloop_training.lstm.examples import cut_steps, in_windows
from placeloop_training.lstm.export import export
from placeloop_training.lstm.inputs import choose_inputs, drifts
from placeloop_training.lstm.networks import PAPER_SEQUENCE
from placeloop_training.lstm.recipes import LiveRecipe, PaperRecipe


class LstmTrainer:
    """`strides` are the settings of one of the model's `turns`, which is what is trained."""

    baseline = None

    def __init__(self, settings: LstmSettings, task: Task) -> None:
        recording, spans, esa = task.recording, task.spans, None
        earlier = Earlier.read(settings.start_from) if settings.start_from else None
        settings = earlier.handed_down(settings) if earlier else settings
        settings = settings.paced_for(recording.spikes)
        self.settings = settings.model_copy(update={"spiking_model": None, "start_from": None})
        self.strides = settings.model_copy(update={"step_ms": settings.step_ms * settings.turns})
        self.dims = task.space.centers.shape[1]
        if settings.inputs == "esa":
            recording, esa = esa_as_spikes(recording, settings, spans)
        if esa or settings.cells:
            settings = settings.model_copy(update={"inputs": "units"})
        recording = _with_cells(recording, settings)
        spikes = Spikes.join([recording.spikes.between(*span) for span in spans])
        try:
            seconds = sum(end - start for start, end in spans)
            inputs = choose_inputs(spikes, seconds, settings, earlier.inputs if earlier else None)
        except ValueError as error:
            raise InputError(
                f"{recording.path}: {error}; choose other --inputs, or another recording."
            ) from error
        self.inputs = replace(inputs, esa=esa)
        self._steps = cut_steps(recording, self.inputs, self.strides, spans, self.dims)
        self._signal = recording.signal if esa or task.detected else None
        self._origin = earlier.graph if earlier else b""
        keras.utils.set_random_seed(settings.seed)
        try:
            self.recipe = (
                PaperRecipe(self.strides, self._steps)
                if settings.preset == "paper"
                else LiveRecipe(self.strides, self._steps, drifts(inputs, spikes, settings.seed))
            )
        except ValueError as error:
            raise InputError(
                f"{recording.path}: too little to train on ({error}, of {self.strides.step_ms} "
                "ms). Give a longer recording, or a shorter step_ms and window_ms."
            ) from error
        if earlier:
            earlier.give_weights(self.recipe.network)
        self.rounds = self.recipe.rounds

    def train(self, checkpoints: Checkpoints | None) -> None:
        recipe, settings = self.recipe, self.settings
        digest = hashlib.sha256(settings.model_dump_json(exclude=settings.run_keys).encode())
        digest.update(self._steps.counts.tobytes() + self._steps.targets.tobytes() + self._origin)
        state, key = recipe.variables, digest.hexdigest()
        before = [each.numpy() for each in state] if self._origin else None
        run_rounds(recipe.one_round, self.rounds, state, settings.seed, key, checkpoints)
        if before and isinstance(recipe, LiveRecipe) and not recipe.keep_what_helps(before):
            warnings.warn(
                "fine-tuning did not help on held-out data, so the earlier weights are kept. "
                "Give a recording that covers more of the maze.",
                stacklevel=2,
            )
        recipe.finish()

    def export(self) -> Learnt:
        examples = in_windows(self._steps.counts[:PAPER_SEQUENCE], self.strides.window_steps)
        graph = export(self.recipe.network, examples, self.settings.turns)
        return learnt_network(graph, self.inputs, self._signal)


def _with_cells(recording: Recording, settings: LstmSettings) -> Recording:
    if not settings.cells:
        return recording
    spikes, cells = recording.spikes, set(settings.cells)
    pairs = zip(spikes.groups.tolist(), spikes.units.tolist(), strict=True)
    return replace(recording, spikes=spikes[np.array([pair in cells for pair in pairs], bool)])
