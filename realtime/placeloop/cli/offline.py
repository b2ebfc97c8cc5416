"""The commands that fit and score decoders on a recording."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from placeloop.cli import options as opt
from placeloop.errors import InputError

if TYPE_CHECKING:
    from placeloop.config.config import Config
    from placeloop.recordings import Recording

DecoderName = Annotated[
    str, Option(help="clusterless, mua or sorted; or the name of a decoder in --config.")
]


def _prepare(
    path: Path, position: Path | None, config_path: Path | None, name: str
) -> tuple["Recording", "Config"]:
    """The recording with its spikes, and a config that holds only the named decoder."""
    from placeloop.config.decoder import DECODER_KINDS, DecoderConfig
    from placeloop.config.section import suggest
    from placeloop.offline.training import with_detected_spikes
    from placeloop.recordings import open_recording
    from placeloop.recordings.playback import suit_to_recording

    config = opt.optional_config(config_path)
    known: dict[str, DecoderConfig] = {
        **{kind: DecoderConfig.model_validate({"kind": kind}) for kind in DECODER_KINDS},
        **{str(decoder.kind): decoder for decoder in reversed(config.decoders)},
        **{decoder.name: decoder for decoder in config.decoders},
    }
    if name not in known:
        raise InputError(f'unknown --decoder "{name}"; {suggest(name, known)}')
    decoder = known[name].model_copy(update={"model": None, "learn": True})
    unused: dict[str, object] = {"triggers": [], "ripples": None, "bursts": None, "theta": None}
    recording = open_recording(path, position)
    recording.position_span()
    recording.span()
    config = suit_to_recording(
        config.model_copy(update={"decoders": [decoder], **unused}), recording
    )
    return with_detected_spikes(recording, config), config


def train(
    recording: opt.RecordingPath,
    decoder: DecoderName,
    out: Annotated[Path, Option(help="Folder for the model.")],
    config: opt.ConfigOption = None,
    position: opt.PositionOption = None,
    force: opt.Force = False,
) -> None:
    """Fit a decoder to a whole recording, and save it."""
    from dataclasses import replace

    from placeloop.offline import evaluation
    from placeloop.storage.folders import check_free

    check_free(out, "model", force)
    data, settings = _prepare(recording, position, config, decoder)
    assembly = evaluation.train(data, settings, [data.position_span()])
    assembly = replace(assembly, config=assembly.config.with_spikes(settings.source.spikes))
    assembly.save(assembly.decoders[0], out, force)
    print(f"Wrote {out}. To start from it, add under [[decoders]]: model = '{out}'")


def evaluate(
    recording: opt.RecordingPath,
    decoder: DecoderName,
    folds: Annotated[int, Option(min=2, max=1000, help="Equal contiguous folds.")] = 5,
    fold: Annotated[int | None, Option(min=0, help="Test only this one, from 0.")] = None,
    lag: Annotated[
        float, Option(min=0, callback=opt.finite, help="Score against this many s earlier.")
    ] = 0.0,
    min_speed: Annotated[
        float, Option(min=0, callback=opt.finite, help="Skip slower moments (cm/s).")
    ] = 0.0,
    warmup: Annotated[
        float, Option(min=0, callback=opt.finite, help="Skip each fold's first s.")
    ] = 0.0,
    predictions: Annotated[Path | None, Option(help="A CSV file for every test estimate.")] = None,
    config: opt.ConfigOption = None,
    position: opt.PositionOption = None,
    as_json: opt.AsJson = False,
) -> None:
    """Cross-validate a decoder. Each fold is fitted and tuned on the other folds alone."""
    import numpy as np

    from placeloop.offline import evaluation
    from placeloop.storage.estimates_csv import write_estimates
    from placeloop.storage.folders import check_file_free

    if fold is not None and fold >= folds:
        raise InputError(f"--fold is {fold}, but {folds} folds are numbered 0 to {folds - 1}.")
    if predictions:
        check_file_free(predictions, force=predictions not in (recording, position, config))
    data, settings = _prepare(recording, position, config, decoder)
    scoring, results = evaluation.Scoring(lag, min_speed, warmup), []
    for number in range(folds) if fold is None else [fold]:
        opt.note(f"Fold {number} of 0 to {folds - 1}")
        training, testing = evaluation.split(data, folds, number)
        assembly = evaluation.train(data, settings, training)
        results.append(evaluation.score_span(data, assembly, testing, scoring))
    summary = evaluation.summarise(results, recording)
    if predictions:
        times = np.concatenate([result.times for result in results])
        write_estimates(
            predictions, times, np.concatenate([result.positions for result in results])
        )
    chosen = [result.config.decoders[0] for result in results]
    bandwidths = {
        key: [getattr(each, key) for each in chosen]
        for key in ("mark_bandwidth_uv", "position_bandwidth_cm")
    }
    opt.show({**summary, "lag_s": lag, **bandwidths}, as_json)
