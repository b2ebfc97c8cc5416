"""What every analysis starts from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from placeloop.assembly import Assembly
from placeloop.config.cnn import CnnConfig
from placeloop.config.config import Config
from placeloop.errors import InputError
from placeloop.messages import Array
from placeloop.offline.evaluation import FoldResult, Scoring, score_span, split, summarise, train
from placeloop.offline.networks import trainer_for
from placeloop.offline.training import Span
from placeloop.recordings import Recording


@dataclass(frozen=True)
class Study:
    """A recording, a config with one decoder, and the folds to test. `values` are those to scan."""

    recording: Recording
    config: Config
    folds: int
    tested: list[int]
    scoring: Scoring
    values: list[float] | None = None

    def fitted(self) -> Iterator[tuple[Assembly, Span]]:
        """Each fold's decoder, and its test span."""
        for fold in self.tested:
            training, testing = split(self.recording, self.folds, fold)
            yield train(self.recording, self.config, training), testing

    def test(self, fold: int) -> tuple[Assembly, FoldResult]:
        """One fold's decoder and its scores. A CNN is scored beside its linear baseline."""
        training, testing = split(self.recording, self.folds, fold)
        assembly = train(self.recording, self.config, training)
        result = score_span(self.recording, assembly, testing, self.scoring)
        if isinstance(self.config.decoders[0], CnnConfig):
            baseline = trainer_for(self.recording, assembly.config, training).linear_baseline
            result = replace(result, linear=baseline(result.times + self.scoring.lag_s))
        return assembly, result

    def results(self) -> list[FoldResult]:
        return [self.test(fold)[1] for fold in self.tested]

    def errors(self, results: list[FoldResult]) -> dict[str, float]:
        summary = summarise(results, self.recording.path)
        return {key: summary[key] for key in ("mean_error_cm", "median_error_cm")}

    def units(self) -> tuple[Array, Array]:
        """The sorted units as (group, unit), and each spike's row among them; -1 if unsorted."""
        spikes = self.recording.spikes
        is_sorted = spikes.units >= 0
        if not is_sorted.any():
            raise InputError(
                f"{self.recording.path}: has no sorted units, which this analysis needs."
            )
        keys = np.column_stack([spikes.groups, spikes.units])[is_sorted]
        units, rows = np.unique(keys, axis=0, return_inverse=True)
        owners = np.full(len(spikes), -1)
        owners[is_sorted] = rows.ravel()
        return units, owners

    def with_spikes(self, kept: Array) -> "Study":
        return replace(self, recording=replace(self.recording, spikes=self.recording.spikes[kept]))
