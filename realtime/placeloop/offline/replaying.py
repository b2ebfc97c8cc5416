"""What a recording is replayed with."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from placeloop.core.errors import InputError
from placeloop.core.messages import Change, Event
from placeloop.decoders.settings import NETWORK_KINDS
from placeloop.engine.access import ControlConfig
from placeloop.engine.assembly import Assembly
from placeloop.engine.config import Config, decoder_settings
from placeloop.engine.rig import PublishConfig
from placeloop.live.stream_check import check_signal, check_spikes
from placeloop.offline.suitability import suit_to_recording, with_default_decoder
from placeloop.recordings.recording import Recording
from placeloop.storage.folders import kind_of, read_manifest
from placeloop.storage.run import Run


def config_of_run(path: Path) -> Config:
    """The run's own config, for its logged spikes, without the addresses that it listened on."""
    return (
        Run(path)
        .config()
        .with_spikes("stream")
        .model_copy(update={"publish": PublishConfig(), "control": ControlConfig()})
    )


def without_detection_changes(recording: Recording) -> Recording:
    """A run's logged spikes were detected already, under whatever threshold held."""

    def kept(change: Event) -> Event:
        if not isinstance(change, Change):
            return change
        values = change.values.items()
        return Change(
            change.time, {key: each for key, each in values if not key.startswith("detection.")}
        )

    return replace(recording, changes=list(map(kept, recording.changes)))


def afresh(recording: Recording, config: Config, models: list[Path]) -> tuple[Recording, Config]:
    """Replay under another config. A run's logged commands belonged to its own, and are dropped."""
    config = with_models(config, models) if models else with_default_decoder(config, recording)
    if kind_of(recording.path) == "run":
        config = config.with_spikes("stream")
    changes = recording.rig_changes
    return replace(recording, changes=changes), suit_to_recording(config, recording)


def check_networks(assembly: Assembly, recording: Recording) -> None:
    start, end = recording.span()
    for network in assembly.networks:
        if assembly.config.source.spikes == "stream":
            check_spikes(network.bundle, recording.spikes, end - start)
        if recording.signal and (
            network.config.needs_signal or assembly.config.source.spikes == "detect"
        ):
            check_signal(network.bundle, recording.signal.rate, recording.signal.channels)


def with_models(config: Config, paths: list[Path]) -> Config:
    """These models, unchanged by learning, in the place of the config's decoders."""
    decoders: list[Any] = []
    for path in paths:
        manifest = read_manifest(path, "model")
        try:
            kind, spikes = manifest["decoder"]["kind"], manifest["preprocessing"]["spikes"]
            name = kind + f"-{len(decoders) + 1}" * any(each.kind == kind for each in decoders)
            fixed = {} if kind in NETWORK_KINDS else {"learn": False}
            decoders.append(decoder_settings({"kind": kind, "name": name, "model": path, **fixed}))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: model.json is damaged; copy or train it again.") from error
        if spikes == "detect":
            config = config.with_spikes("detect")
    return config.model_copy(update={"decoders": decoders})
