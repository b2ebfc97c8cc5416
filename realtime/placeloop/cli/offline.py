"""The commands that fit, score and analyse decoders on a recording."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from placeloop.cli import options as opt
from placeloop.cli.reading import Reading
from placeloop.errors import InputError

if TYPE_CHECKING:
    from placeloop.config.config import Config
    from placeloop.recordings import Recording

_KINDS = "clusterless, mua, sorted, bayes, bayes-memory or lstm"
DecoderName = Annotated[str, Option(help=f"{_KINDS}; or the name of a decoder in --config.")]
Preset = Annotated[str | None, Option(help="lstm: live [default] or paper.")]
Window = Annotated[
    float | None, Option(callback=opt.finite, help="lstm, bayes: seconds of spikes.")
]
Inputs = Annotated[str | None, Option(help="lstm: units or marks [default: units, if sorted].")]
Updates = Annotated[int | None, Option(help="lstm: how many batches to learn from.")]
Seed = Annotated[int | None, Option(help="lstm: the random seed [default: 0].")]
Folds = Annotated[int, Option(min=2, max=1000, help="Equal contiguous folds.")]
Fold = Annotated[int | None, Option(min=0, help="Test only this one, counted from 0.")]
Lag = Annotated[
    float, Option(min=0, callback=opt.finite, help="Score against this many s earlier.")
]
MinSpeed = Annotated[float, Option(min=0, callback=opt.finite, help="Skip slower moments (cm/s).")]
Warmup = Annotated[float, Option(min=0, callback=opt.finite, help="Skip each fold's first s.")]


def _decoder_settings(
    config: "Config", name: str, lags_s: list[float], flags: dict[str, Any]
) -> Any:
    """The named decoder of the config, or else a default one, with the command's flags applied."""
    from placeloop.config.config import DECODER_KINDS, decoder_settings
    from placeloop.config.loading import revised
    from placeloop.config.section import suggest

    known = {
        **{kind: decoder_settings({"kind": kind}) for kind in DECODER_KINDS},
        **{str(decoder.kind): decoder for decoder in reversed(config.decoders)},
        **{decoder.name: decoder for decoder in config.decoders},
    }
    if name not in known:
        raise InputError(f'unknown --decoder "{name}"; {suggest(name, known)}')
    decoder = known[name]
    changes = {key: value for key, value in flags.items() if value is not None}
    if decoder.kind != "lstm" and (misplaced := set(changes) - {"window"}):
        raise InputError(f"--{min(misplaced)} applies only to lstm; leave it out.")
    if "window" in changes:
        changes["window_ms"] = round(changes.pop("window") * 1000)
    if decoder.kind != "lstm":
        changes["learn"] = True
    decoder = revised(decoder, {**changes, "model": None}, f"--decoder {name}")
    if decoder.kind == "lstm" and lags_s:
        outputs = sorted({*lags_s, *(decoder.lags_s if decoder.preset == "live" else ())})
        decoder = revised(decoder, {"lags_s": outputs, "lag_s": lags_s[0]}, "--lag")
    return decoder


def _prepare(
    path: Path,
    reading: Reading,
    config_path: Path | None,
    name: str,
    lags_s: list[float],
    **flags: Any,
) -> tuple["Recording", "Config"]:
    """The recording with its spikes, and a config that holds only the named decoder."""
    from placeloop.offline.training import with_detected_spikes
    from placeloop.recordings.suitability import suit_to_recording

    config = opt.optional_config(config_path)
    decoders = [_decoder_settings(config, name, lags_s, flags)]
    unused: dict[str, object] = {
        "triggers": [],
        "ripples": None,
        "bursts": None,
        "theta": None,
        "spiking": None,
    }
    recording = reading.open(path)
    recording.position_span()
    recording.span()
    config = suit_to_recording(
        config.model_copy(update={"decoders": decoders, **unused}), recording
    )
    return with_detected_spikes(recording, config), config


def _tested(folds: int, fold: int | None) -> list[int]:
    if fold is not None and fold >= folds:
        raise InputError(f"--fold is {fold}, but {folds} folds are numbered 0 to {folds - 1}.")
    return list(range(folds)) if fold is None else [fold]


def train(
    recording: opt.RecordingPath,
    reading: Reading,
    decoder: DecoderName,
    out: Annotated[Path, Option(help="Folder for the model.")],
    config: opt.ConfigOption = None,
    preset: Preset = None,
    window: Window = None,
    inputs: Inputs = None,
    updates: Updates = None,
    seed: Seed = None,
    lag: Annotated[
        list[float] | None, Option(help="lstm: add an output with this lag in s.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="lstm: go on from the checkpoint.")] = False,
    force: opt.Force = False,
) -> None:
    """Fit a decoder to a whole recording, and save it."""
    from placeloop.offline import evaluation
    from placeloop.offline.networks import Checkpoints
    from placeloop.storage.folders import check_free

    check_free(out, "model", force)
    checkpoint = out.resolve().with_name(out.resolve().name + ".checkpoint.npz")
    if checkpoint.exists() and not (resume or force):
        raise InputError(
            f"{checkpoint}: an earlier training got this far; add --resume, or --force to "
            "start again."
        )
    flags = {"preset": preset, "window": window, "inputs": inputs, "updates": updates, "seed": seed}
    data, settings = _prepare(recording, reading, config, decoder, lag or [], **flags)
    assembly = evaluation.train(data, settings, [data.span()], Checkpoints(checkpoint, resume))
    assembly.save(assembly.decoders[0], out, force, settings.source.spikes)
    checkpoint.unlink(missing_ok=True)
    print(
        f'Wrote {out}. To use it, add under [[decoders]]: kind = "{settings.decoders[0].kind}" '
        f"and model = '{out}'"
    )


def evaluate(
    recording: opt.RecordingPath,
    reading: Reading,
    decoder: DecoderName,
    folds: Folds = 5,
    fold: Fold = None,
    lag: Lag = 0.0,
    min_speed: MinSpeed = 0.0,
    warmup: Warmup = 0.0,
    predictions: Annotated[Path | None, Option(help="A CSV file for every test estimate.")] = None,
    out: Annotated[Path | None, Option(help="With --fold: save that fold's model here.")] = None,
    config: opt.ConfigOption = None,
    preset: Preset = None,
    window: Window = None,
    inputs: Inputs = None,
    updates: Updates = None,
    seed: Seed = None,
    force: opt.Force = False,
    as_json: opt.AsJson = False,
) -> None:
    """Cross-validate a decoder. Each fold is fitted and tuned on the other folds alone."""
    import numpy as np

    from placeloop.offline import evaluation
    from placeloop.storage.estimates_csv import write_estimates
    from placeloop.storage.folders import check_file_free, check_free

    tested = _tested(folds, fold)
    if predictions:
        check_file_free(predictions, force=predictions not in (recording, reading.position, config))
    if out:
        if fold is None:
            raise InputError("--out saves one fold's model; choose it with --fold.")
        check_free(out, "model", force)
    flags = {"preset": preset, "window": window, "inputs": inputs, "updates": updates, "seed": seed}
    data, settings = _prepare(recording, reading, config, decoder, [lag], **flags)
    scoring = evaluation.Scoring(lag, min_speed, warmup)
    results: list[evaluation.FoldResult] = []
    for number in tested:
        opt.note(f"Fold {number} of 0 to {folds - 1}")
        training, testing = evaluation.split(data, folds, number)
        assembly = evaluation.train(data, settings, training)
        if not results:
            opt.note_devices(assembly)
        if out:
            assembly.save(assembly.decoders[0], out, force, settings.source.spikes)
        results.append(evaluation.score_span(data, assembly, testing, scoring))
    summary = evaluation.summarise(results, recording)
    if predictions:
        times = np.concatenate([result.times for result in results])
        write_estimates(
            predictions, times, np.concatenate([result.positions for result in results])
        )
    chosen = [result.config.decoders[0] for result in results]
    keys = [] if chosen[0].kind == "lstm" else ["position_bandwidth_cm"]
    keys += ["mark_bandwidth_uv"] * (chosen[0].kind == "clusterless")
    bandwidths = {key: [getattr(each, key) for each in chosen] for key in keys}
    opt.show({**summary, "lag_s": lag, **bandwidths}, as_json)


def analyse(
    analysis: Annotated[
        str, Argument(help="window, errors, covariates, neurons, knockout or sensitivity.")
    ],
    recording: opt.RecordingPath,
    reading: Reading,
    decoder: DecoderName = "lstm",
    out: Annotated[Path, Option(help="Folder for ANALYSIS.csv and ANALYSIS.png.")] = Path(),
    values: Annotated[
        str | None, Option(help="Windows (s) or numbers of neurons, as in 10,20.")
    ] = None,
    folds: Folds = 5,
    fold: Fold = None,
    lag: Lag = 0.0,
    min_speed: MinSpeed = 0.0,
    warmup: Warmup = 0.0,
    config: opt.ConfigOption = None,
    preset: Preset = None,
    window: Window = None,
    inputs: Inputs = None,
    updates: Updates = None,
    seed: Seed = None,
    force: opt.Force = False,
) -> None:
    """Study what a decoder's error depends on, and write a table and a figure."""
    import csv

    from placeloop.offline.evaluation import Scoring
    from placeloop.offline.study import Study
    from placeloop.plugins import load_plugin
    from placeloop.storage.folders import check_file_free

    try:
        function = load_plugin("analyses", analysis)
    except ValueError as error:
        raise InputError(f"ANALYSIS: {error}") from error
    tested, scanned = _tested(folds, fold), opt.parse_values(values)
    flags = {"preset": preset, "window": window, "inputs": inputs, "updates": updates, "seed": seed}
    data, settings = _prepare(recording, reading, config, decoder, [lag], **flags)
    out.mkdir(parents=True, exist_ok=True)
    table_path, figure_path = out / f"{analysis}.csv", out / f"{analysis}.png"
    for path in (table_path, figure_path):
        check_file_free(path, force)
    table, figure = function(
        Study(data, settings, folds, tested, Scoring(lag, min_speed, warmup), scanned)
    )
    with table_path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(table[0]))
        writer.writeheader()
        writer.writerows(table)
    figure.suptitle(f"{settings.decoders[0].name} on {recording.name}", parse_math=False)
    figure.savefig(figure_path, dpi=130)
    print(f"Wrote {table_path} and {figure_path}")


COMMANDS = (train, evaluate, analyse)
