"""Fitting a config to what a recording holds."""

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.toml_files import revised
from placeloop.decoders.bayesian.settings import DecoderConfig, DecoderKind
from placeloop.engine.config import Config
from placeloop.recordings.recording import Recording
from placeloop.signal.spike_detector import MIN_RATE_HZ


def with_default_decoder(config: Config, recording: Recording) -> Config:
    """If the config lists no decoder, give it the best that the recording allows, or none."""
    spikes = recording.spikes
    if "decoders" in config.model_fields_set:
        return config
    kinds: list[DecoderKind] = []
    if _has_wide_band(recording) or (len(spikes) and spikes.marks.shape[1]):
        kinds = ["clusterless"]
    elif len(spikes):
        kinds = ["sorted" if (spikes.units >= 0).any() else "mua"]
    has_space = config.space or recording.space or recording.tracked.any()
    decoders = [DecoderConfig(kind=kind) for kind in kinds if has_space]
    return config.model_copy(update={"decoders": decoders})


def _has_wide_band(recording: Recording) -> bool:
    return recording.signal is not None and recording.signal.rate >= MIN_RATE_HZ


def suit_to_recording(config: Config, recording: Recording) -> Config:
    """Detect spikes if the recording has only wide-band, and check that it has what is needed."""
    spike_free = config.decoders and all(each.needs_signal for each in config.decoders)
    wants_spikes = not spike_free or config.uses("bursts")
    if wants_spikes and not len(recording.spikes) and _has_wide_band(recording):
        config = config.with_spikes("detect")
    config = _with_geometry(config, recording)
    if config.space and recording.tracked.any() and config.space.dims > recording.position.shape[1]:
        raise InputError(
            f"{recording.path}: its positions have one coordinate, but [space] has two. Give a "
            "linear space, as in bounds_cm = [[0, 200]]."
        )
    if config.needs_signal and recording.signal is None:
        raise InputError(
            f"{recording.path}: has no continuous signal, which spike detection, ripples, "
            "theta and the CNN need. Remove them from the config, or give another recording."
        )
    detecting = config.source.spikes == "detect"
    for decoder in (
        each
        for each in config.decoders
        if not (each.model or each.needs_signal or each.kind == "fusion")
    ):
        if not detecting and not len(recording.spikes):
            raise InputError(
                f"{recording.path}: has neither spikes nor wide-band signal, so "
                f'"{decoder.kind}" has nothing to decode. Give a recording that has one of them.'
            )
        if decoder.kind == "clusterless" and not detecting and not recording.spikes.marks.shape[1]:
            raise InputError(
                f"{recording.path}: its spikes have no amplitudes (spike_marks), which "
                '"clusterless" needs. Use the "sorted" or "mua" decoder.'
            )
        if decoder.kind in ("sorted", "bayes", "bayes-memory") and (
            detecting or (recording.spikes.units < 0).all()
        ):
            raise InputError(
                f'{recording.path}: has no sorted units, which "{decoder.kind}" needs. Use the '
                '"clusterless" or "mua" decoder.'
            )
    return config


def _with_geometry(config: Config, recording: Recording) -> Config:
    """The recording's own, unless the config or a model says how channels are grouped."""
    stated = {"groups", "group_size", "positions_um"} & config.detection.model_fields_set
    if stated or recording.geometry is None or recording.signal is None:
        return config
    if any(each.model for each in config.decoders):
        return config
    places = np.zeros((max(recording.signal.channels) + 1, 2))
    places[list(recording.signal.channels)] = recording.geometry[:, :2]
    if len(np.unique(recording.geometry, axis=0)) < len(recording.geometry):
        return config  # the places are within each tetrode, or placeholders
    detection = revised(config.detection, {"positions_um": places.tolist()}, recording.path)
    return config.model_copy(update={"detection": detection})
