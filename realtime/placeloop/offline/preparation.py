"""From a decoder's name and a recording to what training starts from."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from placeloop.core.errors import InputError
from placeloop.core.settings import suggest
from placeloop.core.toml_files import revised
from placeloop.decoders.bayesian.settings import DecoderConfig
from placeloop.decoders.cnn.settings import CnnConfig
from placeloop.decoders.fusion.settings import FusionConfig
from placeloop.engine.config import DECODER_KINDS, AnyDecoder, Config, decoder_settings
from placeloop.offline.suitability import suit_to_recording
from placeloop.offline.training import with_detected_spikes
from placeloop.recordings import Recording
from placeloop.recordings.position.table import read_columns


def choose_decoder(
    config: Config, name: str, changes: dict[str, Any], lags_s: list[float]
) -> AnyDecoder:
    """The named decoder of the config, or else a default one, untrained and with `changes`."""
    known = {
        **{kind: decoder_settings({"kind": kind}) for kind in DECODER_KINDS},
        **{str(decoder.kind): decoder for decoder in reversed(config.decoders)},
        **{decoder.name: decoder for decoder in config.decoders},
    }
    if name not in known:
        raise InputError(f'unknown --decoder "{name}"; {suggest(name, known)}')
    decoder = known[name]
    if isinstance(decoder, FusionConfig):
        raise InputError('a fusion is fitted and scored by "placeloop fuse"; use that.')
    if misplaced := set(changes) - set(type(decoder).model_fields):
        raise InputError(f"{min(misplaced)} does not apply to {decoder.kind}; leave it out.")
    if isinstance(decoder, DecoderConfig):
        return revised(decoder, {**changes, "learn": True, "model": None}, f"--decoder {name}")
    decoder = revised(decoder, {**changes, "model": None}, f"--decoder {name}")
    if not lags_s:
        return decoder
    kept = decoder.lags_s if (decoder.kind, decoder.preset) == ("lstm", "live") else ()
    return revised(decoder, {"lags_s": sorted({*lags_s, *kept}), "lag_s": lags_s[0]}, "--lag")


def prepare(
    recording: Recording, config: Config, decoder: AnyDecoder, table: Path | None = None
) -> tuple[Recording, Config]:
    """The recording with its spikes and targets, and a config that holds only `decoder`."""
    recording.position_span()
    recording.span()
    if isinstance(decoder, CnnConfig) and (names := decoder.targets + decoder.circular_targets):
        if table is None:
            raise InputError(f'the target "{names[0]}" needs its values; give them with --table.')
        recording = replace(recording, columns=read_columns(table, names))
    unused = dict.fromkeys(("ripples", "bursts", "theta", "spiking"))
    config = config.model_copy(update={"decoders": [decoder], "triggers": [], **unused})
    config = suit_to_recording(config, recording)
    return with_detected_spikes(recording, config), config
