"""Going on from an earlier run, as a new run that begins with its models."""

from collections.abc import Callable
from itertools import count
from pathlib import Path

from placeloop.core.errors import InputError
from placeloop.core.messages import Change
from placeloop.engine.config import Config
from placeloop.storage.folders import kind_of
from placeloop.storage.run import Run


def run_to_resume(out: Path | None) -> Path:
    """The run at `out`, or else the newest in runs/."""
    if out and kind_of(out) == "run":
        return out
    manifests = sorted(Path("runs").glob("*/run.json"), key=lambda file: file.stat().st_mtime)
    if not manifests:
        raise InputError("there is no run in runs/ to resume; name one after --resume.")
    return manifests[-1].parent


def next_part(run: Path) -> Path:
    names = (run.resolve().with_name(f"{run.resolve().name}-{number}") for number in count(2))
    return next(name for name in names if not name.exists())


def resumed(config: Config, path: Path, say: Callable[[str], None]) -> Config:
    """The earlier run's stimuli count towards this one's cap."""
    run, decoders = Run(path), list(config.decoders)
    for index, decoder in enumerate(decoders):
        if decoder.learns and "save" in decoder.can:
            model = run.latest_model(decoder.name)
            origin = model or f"nothing, as {path} has no checkpoint of it"
            say(f"Resuming {decoder.name} from {origin}.")
            decoders[index] = decoder.model_copy(update={"model": model or decoder.model})
    if run.events(Change):
        say(f"Settings that were changed during {path} are back at the config's values.")
    cap = min(config.interlock.max_per_run, run.config().interlock.max_per_run)
    left = max(cap - run.counts()["triggers"], 0)
    interlock = config.interlock.model_copy(update={"max_per_run": left})
    return config.model_copy(update={"decoders": decoders, "interlock": interlock})
