"""Saving the models that a run learns: copied in the loop, and written off it."""

import shutil
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import count
from pathlib import Path

from placeloop.core.errors import InputError
from placeloop.decoders.bayesian.decoder import PoissonDecoder
from placeloop.engine.assembly import Assembly

FIRST_CHECKPOINT_S, CHECKPOINT_S = 2.0, 10.0
Writers = dict[str, Callable[[Path, bool], None]]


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
        if not (writers := self._snapshot()):
            raise InputError("no decoder has learnt anything yet, so there is nothing to save.")
        folder = self._run / "saved-models" / str(next(self._saves))
        self._thread.submit(self._write, writers, folder)
        return folder

    def checkpoint_if_due(self, elapsed_s: float) -> None:
        if elapsed_s < self._next_s or (self._writing and not self._writing.done()):
            return
        if writers := self._snapshot():
            self._next_s = elapsed_s + CHECKPOINT_S
            folder = self._run / "checkpoints" / f"{next(self._checkpoints):08}"
            self._writing = self._thread.submit(self._write, writers, folder, replaces=True)

    def finish(self) -> None:
        self._thread.shutdown()
        self.fault = None
        if writers := self._snapshot():
            self._write(writers, self._run / "models", compress=True)
        if not self.fault:
            shutil.rmtree(self._run / "checkpoints", ignore_errors=True)

    def _snapshot(self) -> Writers:
        return {
            each.name: self._assembly.snapshot(each)
            for each in self._assembly.decoders
            if isinstance(each, PoissonDecoder) and each.config.learn and each.model.stores
        }

    def _write(
        self, writers: Writers, folder: Path, replaces: bool = False, compress: bool = False
    ) -> None:
        partial = folder.with_name(f"{folder.name}.partial")
        try:
            for name, write in writers.items():
                write(partial / name, compress)
            partial.rename(folder)
            self.fault = None
        except (OSError, InputError) as error:
            self.fault = f"a model could not be saved ({error})"
            shutil.rmtree(partial, ignore_errors=True)
            return
        for earlier in folder.parent.iterdir() if replaces else ():
            if earlier != folder:
                shutil.rmtree(earlier, ignore_errors=True)
