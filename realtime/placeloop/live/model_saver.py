"""Saving the models that a run learns: copied in the loop, and written off it."""

import shutil
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import count
from pathlib import Path

from placeloop.core.errors import InputError
from placeloop.core.learnt import Learnt
from placeloop.engine.assembly import Assembly
from placeloop.storage.model import write_model

FIRST_CHECKPOINT_S, CHECKPOINT_S = 2.0, 10.0
Models = dict[str, Learnt]


class ModelSaver:
    """A folder of models gets its name only once it is whole. `fault` is the last failure."""

    def __init__(self, assembly: Assembly, run: Path) -> None:
        self.fault: str | None = None
        self._assembly, self._run = assembly, run
        self._thread = ThreadPoolExecutor(1, "model saver")
        self._saves, self._checkpoints = count(1), count(1)
        self._next_s = FIRST_CHECKPOINT_S
        self._writing: Future[None] | None = None

    def keep(self) -> Path:
        if not (models := self._snapshot()):
            raise InputError("no decoder has learnt anything yet, so there is nothing to save.")
        folder = self._run / "saved-models" / str(next(self._saves))
        self._thread.submit(self._write, models, folder)
        return folder

    def checkpoint_if_due(self, elapsed_s: float) -> None:
        if elapsed_s < self._next_s or (self._writing and not self._writing.done()):
            return
        if models := self._snapshot():
            self._next_s = elapsed_s + CHECKPOINT_S
            folder = self._run / "checkpoints" / f"{next(self._checkpoints):08}"
            self._writing = self._thread.submit(self._write, models, folder, replaces=True)

    def finish(self) -> None:
        self._thread.shutdown()
        self.fault = None
        if models := self._snapshot():
            self._write(models, self._run / "models", compress=True)
        if not self.fault:
            shutil.rmtree(self._run / "checkpoints", ignore_errors=True)

    def _snapshot(self) -> Models:
        learners = (each for each in self._assembly.decoders if each.settings.learns)
        return {each.name: model for each in learners if (model := self._assembly.model_of(each))}

    def _write(
        self, models: Models, folder: Path, replaces: bool = False, compress: bool = False
    ) -> None:
        partial = folder.with_name(f"{folder.name}.partial")
        try:
            for name, model in models.items():
                write_model(model, partial / name, False, compress)
            partial.rename(folder)
            self.fault = None
        except (OSError, InputError) as error:
            self.fault = f"a model could not be saved ({error})"
            shutil.rmtree(partial, ignore_errors=True)
            return
        for earlier in folder.parent.iterdir() if replaces else ():
            if earlier != folder:
                shutil.rmtree(earlier, ignore_errors=True)
