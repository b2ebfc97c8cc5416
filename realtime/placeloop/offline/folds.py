"""Testing a study's folds, on several cores where that is quicker."""

import multiprocessing
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress

from placeloop.core.progress import counted, under_way
from placeloop.offline.evaluation import FoldResult
from placeloop.offline.study import Study

_WORTH_A_PROCESS_S = 2000.0  # of recording, summed over folds; a process takes seconds to start
_MOST_HELPERS = 3  # each holds a copy of the spikes


def share_folds(study: Study, here: Callable[[int], FoldResult]) -> list[FoldResult]:
    """Each tested fold's result. `here` tests one in this process, and always gets the first.

    Other processes take folds from the far end once they have started. A fold whose process dies
    is tested here.
    """
    label = f"Folds of {study.config.decoders[0].name}"
    if not (helpers := _helpers(study)):
        return [here(fold) for fold in counted(study.tested, label)]
    waiting, results, portable = deque(study.tested[1:]), dict[int, FoldResult](), study.portable()

    def help_out(pool: Executor) -> None:
        with suppress(BrokenExecutor, OSError):
            pool.submit(_start).result()
            while (fold := _take(waiting.pop)) is not None:
                results[fold] = pool.submit(_test, portable, fold).result()
                chore.done = len(results)

    context = multiprocessing.get_context("spawn")
    with (
        under_way(label, len(study.tested)) as chore,
        ProcessPoolExecutor(helpers, context) as pool,
        ThreadPoolExecutor(helpers) as threads,
    ):
        helping = [threads.submit(help_out, pool) for _ in range(helpers)]
        try:
            fold: int | None = study.tested[0]
            while fold is not None:
                results[fold] = here(fold)
                fold, chore.done = _take(waiting.popleft), len(results)
        finally:
            waiting.clear()
        for each in helping:
            each.result()
    return [results.get(fold) or here(fold) for fold in study.tested]


def _helpers(study: Study) -> int:
    """A network's training uses every core already, and a signal stays in its file."""
    decoder, (start, end) = study.config.decoders[0], study.recording.position_span()
    seconds = sum(high - low for low, high in study.recording.within(start, end))
    if (
        not decoder.learns
        or decoder.needs.signal
        or seconds * len(study.tested) < _WORTH_A_PROCESS_S
    ):
        return 0
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min(cores - 1, len(study.tested) - 1, _MOST_HELPERS)


def _take(pop: Callable[[], int]) -> int | None:
    with suppress(IndexError):
        return pop()
    return None


def _start() -> None:
    """Unpickling this function imports all that a fold needs."""


def _test(study: Study, fold: int) -> FoldResult:
    return study.test(fold)[1]
