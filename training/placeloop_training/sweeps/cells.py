"""One cell of a sweep: a recording, a decoder with its settings, and a fold."""

from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import version
from typing import Any

from placeloop.core.errors import InputError, RunError
from placeloop.core.toml_files import load_config
from placeloop.engine.config import AnyDecoder, Config
from placeloop.offline import evaluation
from placeloop.offline.preparation import choose_decoder, prepare
from placeloop.offline.training import only_positions_in
from placeloop.offline.workers import Job
from placeloop.recordings import Recording, read_recording
from placeloop_training.sweeps.plan import Plan, Source


@dataclass(frozen=True)
class Cell:
    """While `searching`, the last fold is hidden, and the folds are those before it."""

    source: Source
    kind: str
    settings: dict[str, Any]
    folds: int
    fold: int
    scoring: evaluation.Scoring
    searching: bool = False

    @classmethod
    def of(
        cls,
        plan: Plan,
        source: Source,
        kind: str,
        settings: dict[str, Any],
        fold: int,
        searching: bool = False,
    ) -> "Cell":
        scoring = evaluation.Scoring(plan.lag_s, plan.min_speed_cm_s, plan.warmup_s)
        return cls(source, kind, settings, plan.folds, fold, scoring, searching)

    def decoder(self) -> tuple[Config, AnyDecoder]:
        config = load_config(self.source.config) if self.source.config else Config()
        return config, choose_decoder(config, self.kind, self.settings, [self.scoring.lag_s])

    def job(self) -> Job:
        config, decoder = self.decoder()
        settings = [
            config.model_dump_json(),
            decoder.model_dump_json(),
            sorted(decoder.model_fields_set),
        ]
        place = [self.folds, self.fold, vars(self.scoring), self.searching]
        return Job([version("placeloop"), _stamp(self.source), settings, place], score, (self,))


def score(cell: Cell) -> dict[str, Any]:
    """A cell that cannot be trained is a result too, with its `failure`."""
    recording = _open(cell.source, str(_stamp(cell.source)))
    try:
        recording, config = prepare(recording, *cell.decoder(), cell.source.reading.position)
        if cell.searching:
            recording = only_positions_in(
                recording, evaluation.split(recording, cell.folds, cell.folds - 1)[0]
            )
        training, testing = evaluation.split(recording, cell.folds - cell.searching, cell.fold)
        assembly = evaluation.train(recording, config, training)
        result = evaluation.score_span(recording, assembly, testing, cell.scoring)
        summary = evaluation.summarise([result], cell.source.path)
    except (InputError, RunError) as error:
        return {"failure": str(error)}
    figures = {key: summary[key] for key in ("mean_error_cm", "median_error_cm", "n", "coverage")}
    return {**figures, **{f"r2_{name}": value for name, value in summary["r2"].items()}}


@lru_cache(1)
def _open(source: Source, _stamp: str) -> Recording:
    return read_recording(source.path, source.reading)


def _stamp(source: Source) -> list[Any]:
    """What tells the inputs from others, without reading them: names, sizes and times."""
    named = [each for each in (source.path, source.reading.position, source.reading.units) if each]
    if absent := [each for each in named if not each.exists()]:
        raise InputError(f"{absent[0]}: no such file or folder; check the path, on every worker.")
    files = [
        file for each in named for file in ([each] if each.is_file() else sorted(each.rglob("*")))
    ]
    return [
        repr(source.reading),
        *((str(each), each.stat().st_size, each.stat().st_mtime_ns) for each in files),
    ]
