"""A recording as the messages that a live source would send."""

import math
from bisect import bisect_left
from collections.abc import Generator

from placeloop.config.config import Config
from placeloop.config.decoder import DecoderConfig, DecoderKind
from placeloop.config.space import SpaceConfig
from placeloop.errors import InputError
from placeloop.messages import Clock, Message, Position
from placeloop.recordings.recording import Recording
from placeloop.signal.spike_detector import MIN_RATE_HZ
from placeloop.spaces import space_around


def play(
    recording: Recording, start: float, end: float, block_s: float, with_signal: bool
) -> Generator[list[Message], None, None]:
    """The messages of [start, end), a block at a time. Each list ends with its Clock."""
    signal = recording.signal if with_signal else None
    change_times = [change.time for change in recording.changes]
    tracked = recording.tracked
    yield [Clock(start)]
    for number in range(math.ceil((end - start) / block_s)):
        begin, finish = start + number * block_s, min(start + (number + 1) * block_s, end)
        changes = slice(bisect_left(change_times, begin), bisect_left(change_times, finish))
        messages: list[Message] = list(recording.changes[changes])
        # A camera delay can stamp a position before the start of the stream.
        rows = recording.position_times.searchsorted((begin if number else start - 1.0, finish))
        for row in range(*rows):
            point = tuple(recording.position[row].tolist()) if tracked[row] else None
            messages.append(Position(float(recording.position_times[row]), point))
        if len(spikes := recording.spikes.between(begin, finish)):
            messages.append(spikes)
        if signal and (first := signal.index(begin)) < (last := signal.index(finish)):
            messages.append(signal.block(first, last))
        yield [*messages, Clock(finish)]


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
    if not len(recording.spikes) and _has_wide_band(recording):
        config = config.with_spikes("detect")
    if config.space and recording.tracked.any() and config.space.dims > recording.position.shape[1]:
        raise InputError(
            f"{recording.path}: its positions have one coordinate, but [space] has two. Give a "
            "linear space, as in bounds_cm = [[0, 200]]."
        )
    if config.needs_signal and recording.signal is None:
        raise InputError(
            f"{recording.path}: has no continuous signal, which spike detection, ripples and "
            "theta need. Remove them from the config, or give another recording."
        )
    detecting = config.source.spikes == "detect"
    for decoder in (each for each in config.decoders if not each.model):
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


def space_of(recording: Recording) -> SpaceConfig:
    """The space that the recording names, or else the one that holds its positions."""
    if recording.space:
        return recording.space
    recording.position_span()
    return space_around(recording.position[recording.tracked])
