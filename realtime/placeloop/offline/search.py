"""Choosing settings, such as bandwidths, by two-fold cross-validation within the training data."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from placeloop.engine.config import Config
from placeloop.offline.training import Span, decode, fit, only_positions_in
from placeloop.recordings.playback import space_of
from placeloop.recordings.recording import Recording
from placeloop.spaces.scoring import errors_cm

_PIECES = 8  # folds alternate in time, so that each sees the whole space and the whole session
_MAX_PIECE_S = 120.0
_SCORED_CM_S = 5.0
_STEP_MS = 100.0
_MARGIN = 0.995  # a smaller gain is noise, and no reason to move further from the default


def choose_settings(recording: Recording, config: Config, spans: Sequence[Span]) -> Config:
    """Fill in the `candidates` that the config leaves open, by least mean error while running.

    Each is searched in turn, downhill from its default.
    """
    decoder = config.decoders[0]
    candidates, stated = decoder.candidates, decoder.model_fields_set
    if decoder.model or not (open_keys := [key for key in candidates if key not in stated]):
        return config
    recording = only_positions_in(recording, spans)
    space, pieces = config.space or space_of(recording), _cut(spans)

    @cache
    def error_with(**values: float) -> float:
        quicker = {"step_ms": _STEP_MS} if getattr(decoder, "step_ms", math.inf) < _STEP_MS else {}
        trial = decoder.model_copy(update=values | quicker)
        return _mean_error(
            recording, config.model_copy(update={"decoders": [trial], "space": space}), pieces
        )

    best = {key: getattr(decoder, key) for key in open_keys}
    for key in open_keys:
        lower = [value for value in reversed(candidates[key]) if value < best[key]]
        higher = [value for value in candidates[key] if value > best[key]]
        start = best[key]
        for direction in (lower, higher):
            for value in direction:
                if not error_with(**{**best, key: value}) < _MARGIN * error_with(**best):
                    break
                best[key] = value
            if best[key] != start:
                break
    return config.model_copy(update={"decoders": [decoder.model_copy(update=best)]})


def _cut(spans: Sequence[Span]) -> list[Span]:
    total = sum(end - start for start, end in spans)
    pieces = []
    for start, end in spans:
        edges = np.linspace(start, end, max(round(_PIECES * (end - start) / total), 1) + 1).tolist()
        pieces += [(a, min(b, a + _MAX_PIECE_S)) for a, b in pairwise(edges)]
    return pieces


def _mean_error(recording: Recording, config: Config, pieces: list[Span]) -> float:
    errors = []
    for training, testing in [(pieces[::2], pieces[1::2]), (pieces[1::2], pieces[::2])]:
        assembly = fit(recording, config, training)
        rows = [
            (estimate.time, *estimate.position)
            for piece in testing
            for estimate in decode(recording, assembly, piece)
        ]
        if rows:
            table = np.array(rows)
            truth = recording.position_at(table[:, 0], _SCORED_CM_S)
            errors += errors_cm(assembly.decoders[0].space, table[:, 1:], truth).tolist()
    scored = [error for error in errors if not math.isnan(error)]
    return sum(scored) / len(scored) if scored else math.inf
