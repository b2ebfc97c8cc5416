"""Which frames a network may learn from, and their labels."""

from collections.abc import Sequence

import numpy as np

from placeloop.for_training import (
    Array,
    CnnSettings,
    InputError,
    Recording,
    Span,
    Target,
    WaveletInputs,
    is_circular,
    true_targets,
)
from placeloop_training.cnn.features import frames_of

FOLD_GAP_S = 2.0
_PIECES, _HELD_EVERY = 48, 12  # four short stretches are held out


class Examples:
    """`usable` marks the frames in the spans, less a gap at each end. Some of them are `held` out
    for the learning-rate schedule and the posterior's width.
    """

    def __init__(
        self, recording: Recording, settings: CnnSettings, spans: Sequence[Span], dims: int
    ) -> None:
        self.frames = frames = frames_of(recording, settings)
        self.usable = np.zeros(len(frames.times), bool)
        for start, end in spans:
            self.usable |= (frames.times >= start + FOLD_GAP_S) & (frames.times < end - FOLD_GAP_S)
        for gap in recording.gaps:
            self.usable[slice(*frames.times.searchsorted((gap.time, gap.end + 0.1)))] = False
        labels = true_targets(recording, settings, frames.times - settings.lags_s[0])
        labels["position"] = labels["position"][:, :dims]
        labels = {
            name: np.where(self.usable[:, None], each, np.nan) for name, each in labels.items()
        }
        for name in ["position", *settings.targets, *settings.circular_targets]:
            if np.isfinite(labels[name][:, 0]).sum() < _PIECES:
                raise InputError(
                    f"{recording.path}: too little signal with {name} to train on. Give a longer "
                    "recording, with labels on its clock at least twice a second."
                )
        labels = {name: each for name, each in labels.items() if np.isfinite(each).any()}
        self.labels = [each.astype(np.float32) for each in labels.values()]
        rows = np.flatnonzero(np.isfinite(labels["position"][:, 0]))
        self.held = np.zeros_like(self.usable)
        self.held[
            np.concatenate(np.array_split(rows, _PIECES)[_HELD_EVERY // 2 :: _HELD_EVERY])
        ] = True
        medians, gains = frames.normalisation(rows)
        targets = [
            Target(name, 2, True) if is_circular(name, settings) else Target(name, each.shape[1])
            for name, each in labels.items()
        ]
        bank = frames.bank
        self.inputs = WaveletInputs(
            bank.channels, bank.frequencies_hz.tolist(), medians.tolist(), gains.tolist(), targets
        )

    def firsts(self, length: int, ending_in: Array) -> Array:
        """Where the runs of `length` usable frames begin whose last is labelled and in the mask."""
        counts = np.append(0, self.usable.cumsum())
        whole = counts[length:] - counts[:-length] == length
        return np.flatnonzero(whole & (ending_in & np.isfinite(self.labels[0][:, 0]))[length - 1 :])

    def batch(
        self, firsts: Array, length: int, steps: Array, among: Array
    ) -> tuple[Array, list[Array]]:
        """The runs' scores, and their labels at `steps`; NaN for frames outside the mask."""
        rows = firsts[:, None] + steps
        labels = [
            np.where(among[rows, None], each[rows], np.float32("nan")) for each in self.labels
        ]
        return self.inputs.scores(self.frames.read(firsts, length)), labels
