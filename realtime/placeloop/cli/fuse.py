"""The command that combines decoders."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from placeloop.cli import options as opt
from placeloop.cli.fitting import Fitting, Testing
from placeloop.core.errors import InputError
from placeloop.core.progress import counted
from placeloop.recordings.reading import Reading

if TYPE_CHECKING:
    from placeloop.engine.assembly import Assembly


def fuse(
    recording: opt.RecordingPath,
    reading: Reading,
    testing: Testing,
    decoder: Annotated[list[str], Option(help="A kind, or a name in --config. Give two or more.")],
    config: opt.ConfigOption = None,
    out: Annotated[
        Path | None, Option(help="With --fold: save the members and a config here.")
    ] = None,
    force: opt.Force = False,
    as_json: opt.AsJson = False,
) -> None:
    """Train decoders, weigh them on another fold, and test their fusion on a third."""
    import numpy as np

    from placeloop.offline import evaluation, fusing
    from placeloop.recordings.playback import space_of
    from placeloop.storage.folders import check_results_free

    if len(set(decoder)) < max(len(decoder), 2):
        raise InputError("a fusion needs two or more different decoders; repeat --decoder.")
    if out:
        if testing.fold is None:
            raise InputError("--out saves one fold's models; choose it with --fold.")
        check_results_free(out, force)
    prepared = Fitting(config).prepare(recording, reading, decoder, [testing.lag], bool(out))
    data, settings = max(prepared, key=lambda each: len(each[0].spikes))
    study, errors, weights = testing.study(data, settings), [], []
    space = {"space": settings.space or space_of(data)}
    for fold in counted(study.tested, "Folds"):
        training, weighing, tested = fusing.three_way(data, study.folds, fold)
        members = [
            evaluation.train(data, each.model_copy(update=space), training)[0]
            for _, each in prepared
        ]
        fused = fusing.fuse(data, members, weighing, study.scoring)
        errors.append(fusing.errors_by_decoder(data, fused, tested, study.scoring))
        weights.append(fused.config.decoders[-1].model_dump()["weights"])
    if out:
        _save(fused, out, settings.source.spikes)
    pooled = {name: np.concatenate([each[name] for each in errors]) for name in errors[0]}
    summary = {name: evaluation.mean_and_median(each, recording) for name, each in pooled.items()}
    opt.show({**summary, "weights": weights, "lag_s": testing.lag}, as_json)


def _save(fused: "Assembly", out: Path, spikes: str) -> None:
    from placeloop.storage.model import save_decoder

    *members, fusion = fused.decoders
    lines = ["[source]", f'spikes = "{spikes}"']
    for member in members:
        save_decoder(fused, member, out / member.name, True, spikes)
        own = member.settings.model_dump(include={"kind", "name", "lag_s"}) | {"model": member.name}
        own.update({"learn": False} if member.settings.learns else {})
        lines += ["", "[[decoders]]", *(f"{key} = {json.dumps(each)}" for key, each in own.items())]
    pairs = fusion.settings.model_dump()["weights"].items()
    weights = ", ".join(f"{json.dumps(name)} = {each}" for name, each in pairs)
    lines += ["", "[[decoders]]", 'kind = "fusion"', f"weights = {{ {weights} }}", ""]
    (out / "fusion.toml").write_text("\n".join(lines), "utf-8")
    opt.note(f"Wrote {out / 'fusion.toml'}, and the models beside it.")


COMMANDS = (fuse,)
