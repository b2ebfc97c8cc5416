"""Choosing settings and calibrating, by two-fold cross-validation within the training data."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from placeloop.core.messages import Array, Spikes
from placeloop.decoders.settings import DecoderSettings
from placeloop.engine.assembly import Assembly
from placeloop.engine.config import Config
from placeloop.offline.course import Course
from placeloop.offline.training import Span, decode
from placeloop.recordings.recording import Recording
from placeloop.spaces.scoring import errors_cm

_PIECES = 8  # folds alternate in time, so that each sees the whole space and the whole session
_MAX_PIECE_S = 120.0
_SCORED_CM_S = 5.0
_STEP_MS = 100.0
_FINE_CM = 5.0
_MARGIN = 0.98  # a smaller gain is noise, and no reason to move further from the default
_CALIBRATING = 1500  # estimates, at most
_LEAST_CALIBRATING = 50


class _HeldOut(NamedTuple):
    """The errors while running, and for an even sample of those moments, posterior and true bin."""

    errors_cm: Array
    posteriors: Array
    bins: Array

    @property
    def typical_cm(self) -> float:
        """A geometric mean, or the choice would turn on the few times that a decoder was lost."""
        return math.exp(np.log(self.errors_cm + _FINE_CM).mean()) if len(self.bins) else math.inf


def tuned_fit(recording: Recording, config: Config, spans: Sequence[Span]) -> Assembly:
    """Fill in the `candidates` that the config leaves open, by least typical error while running.

    Each is searched in turn, downhill from its default. The held-out estimates of the best then
    calibrate the decoder, if it can be.
    """
    course, pieces = Course(recording, config, spans), _cut(spans)
    given = course.settings
    open_keys = [key for key in given.candidates if key not in given.model_fields_set]
    if given.model:
        return course.fit(given, spans)
    start = given.scaled_to(Spikes.join([recording.spikes.between(*span) for span in spans]))

    @cache
    def trial(**values: float) -> _HeldOut:
        quicker = {"step_ms": _STEP_MS} if getattr(start, "step_ms", math.inf) < _STEP_MS else {}
        return _hold_out(course, start.model_copy(update=values | quicker), pieces)

    best = {key: getattr(start, key) for key in open_keys if getattr(start, key) is not None}
    for key, usual in list(best.items()):
        lower = [value for value in reversed(start.candidates[key]) if value < usual]
        higher = [value for value in start.candidates[key] if value > usual]
        for direction in (higher, lower):
            for value in direction:
                if (
                    not trial(**{**best, key: value}).typical_cm
                    < _MARGIN * trial(**best).typical_cm
                ):
                    break
                best[key] = value
            if best[key] != usual:
                break
    assembly = course.fit(start.model_copy(update=best), spans)
    if "calibrate" in start.can and len((held_out := trial(**best)).bins) >= _LEAST_CALIBRATING:
        assembly.decoders[0].calibrate(held_out.posteriors, held_out.bins, held_out.errors_cm)
    return assembly


def _cut(spans: Sequence[Span]) -> list[Span]:
    total = sum(end - start for start, end in spans)
    pieces: list[Span] = []
    for start, end in spans:
        count = max(round(_PIECES * (end - start) / total), 1)
        pieces += pairwise(np.linspace(start, end, count + 1).tolist())
    return pieces


def _hold_out(course: Course, settings: DecoderSettings, pieces: list[Span]) -> _HeldOut:
    errors, posteriors, bins = [np.zeros(0)], [], []
    for training, testing in [(pieces[::2], pieces[1::2]), (pieces[1::2], pieces[::2])]:
        assembly = course.fit(settings, training)
        space = assembly.decoders[0].space
        for start, end in testing:
            span = start, min(end, start + _MAX_PIECE_S)
            if not (estimates := list(decode(course.recording, assembly, span))):
                continue
            times = np.array([each.time for each in estimates])
            truth = course.recording.truth_at(times, _SCORED_CM_S)[:, : space.centers.shape[1]]
            rows = np.flatnonzero(np.isfinite(truth[:, 0]))
            rows = rows[space.locate(truth[rows]) >= 0]
            positions = np.array([each.position for each in estimates])
            errors.append(errors_cm(space, positions[rows], truth[rows]))
            sample = rows[:: len(rows) * len(pieces) // _CALIBRATING + 1]
            posteriors += [estimates[row].posterior for row in sample]
            bins += space.locate(truth[sample]).tolist()
    return _HeldOut(np.concatenate(errors), np.array(posteriors), np.array(bins))
