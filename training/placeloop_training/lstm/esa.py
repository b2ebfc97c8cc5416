"""A recording's ESA as spike counts, so that the LSTM trains on it as on any other input."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from placeloop.for_training import (
    EsaCounts,
    FeatureConfig,
    InputError,
    LstmSettings,
    Recording,
    Span,
    SpikingModel,
    read_model,
)

_FLOOR_PERCENTILE = 2
_MOST_A_STEP = 8.0


def esa_as_spikes(
    recording: Recording, settings: LstmSettings, spans: Sequence[Span]
) -> tuple[Recording, EsaCounts]:
    """The quantum makes the variance from step to step that of Poisson counts."""
    signal, step_s = recording.need_signal(), settings.step_ms / 1000
    model = SpikingModel.of(read_model(path), path) if (path := settings.spiking_model) else None
    counts = EsaCounts(FeatureConfig().model_dump(mode="json"), model, [], [])
    stage = counts.stage(list(signal.channels))
    found = [
        (each.time, np.array(each.values, np.float32))
        for block in signal.blocks()
        for each in stage.push(block)
    ]
    times = np.array([time for time, _ in found])
    steps, from_end = np.unique(np.ceil(times[::-1] / step_s - 1e-6), return_index=True)
    esa = np.array([found[-1 - row][1] for row in from_end])
    middles = (steps - 0.5) * step_s
    known = esa[np.any([(start <= middles) & (middles < end) for start, end in spans], axis=0)]
    if len(known) < 2:
        raise InputError(f"{recording.path}: too little signal to train on; give a longer one.")
    floors = np.percentile(known, _FLOOR_PERCENTILE, axis=0)
    means = np.maximum(known.mean(axis=0) - floors, 1e-6)
    quanta = np.maximum(np.diff(known, axis=0).var(axis=0) / 2 / means, means / _MOST_A_STEP)
    counts = replace(counts, floors=floors.tolist(), quanta=quanta.tolist())
    return replace(recording, spikes=counts.spikes(middles, esa)), counts
