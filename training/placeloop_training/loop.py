"""The training loop that all networks share: seeded, with progress, checkpoints and resume."""

import time
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from placeloop.for_training import Checkpoints, InputError, RunError, rename_patiently, under_way

CHECKPOINT_S = 15.0


def run_rounds(
    one_round: Callable[[np.random.Generator], float],
    rounds: int,
    variables: Sequence[Any],
    seed: int,
    fingerprint: str,
    checkpoints: Checkpoints | None,
) -> None:
    """Call `one_round`, which returns its loss, until `rounds` are done.

    Each round draws from a generator of its own, and `variables` holds all other state, so a
    resumed training ends exactly as an unbroken one. `fingerprint` identifies data and settings.
    """
    first = _restore(checkpoints, variables, fingerprint) if checkpoints else 0
    saved = time.monotonic()
    with under_way("Rounds of training", rounds, first) as chore:
        for number in range(first, rounds):
            loss = one_round(np.random.default_rng([seed, number]))
            if not np.isfinite(loss):
                raise RunError("training diverged; try another --seed.")
            chore.label, chore.done = f"Rounds of training, loss {loss:.3f}", number + 1
            if checkpoints and time.monotonic() - saved > CHECKPOINT_S:
                saved = time.monotonic()
                _save(checkpoints, variables, fingerprint, number + 1)


def _save(checkpoints: Checkpoints, variables: Sequence[Any], fingerprint: str, done: int) -> None:
    partial = checkpoints.path.with_name(checkpoints.path.name + ".partial")
    partial.parent.mkdir(parents=True, exist_ok=True)
    with partial.open("wb") as file:
        np.savez(file, *(each.numpy() for each in variables), fingerprint=fingerprint, done=done)
    with suppress(PermissionError):  # Windows keeps an open file; the earlier checkpoint will do
        rename_patiently(partial, checkpoints.path)


def _restore(checkpoints: Checkpoints, variables: Sequence[Any], fingerprint: str) -> int:
    path = checkpoints.path
    if not checkpoints.resume:
        return 0
    try:
        with np.load(path, allow_pickle=False) as saved:
            if str(saved["fingerprint"]) != fingerprint:
                raise ValueError("it is from other data or settings")
            for number, variable in enumerate(variables):
                variable.assign(saved[f"arr_{number}"])
            return int(saved["done"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path}: cannot be resumed ({error}); start again without --resume."
        ) from error
