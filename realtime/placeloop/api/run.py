"""A run, opened for analysis. pandas, Matplotlib and pynapple are loaded only when needed."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from placeloop.api.decoded import Decoded, Span
from placeloop.api.model import Model, load_model
from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Decision
from placeloop.spaces.tracking import interpolate
from placeloop.storage import run as stored
from placeloop.storage.folders import inside

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from placeloop.storage.run_tables import Tables


class Run:
    """What `open_run` returns. It is not built directly.

    Each table is a pandas DataFrame, read when it is first used. Times are stream time in s, and
    places are in cm. The column `phase` has each row's phase, or NaN. `path` is the run's folder,
    `config` its config as a dict, and `decoders` the names of its decoders.

    Example:
        >>> run = open_run("run")
        >>> estimates = run.estimates
        >>> error_cm = estimates[estimates.valid & (estimates.speed_cm_s > 10)].error_cm.median()
        >>> run.spikes.groupby("group").size().sum() == len(run.spikes)
        np.True_
        >>> run.plot_trigger(run.stimuli.number[0]).savefig("first.png")
    """

    def __init__(self, path: Path) -> None:
        self._run = run = stored.Run(path)
        with run.undamaged():
            self.path, self.config, self.decoders = path, run.manifest["config"], run.decoder_names

    def __repr__(self) -> str:
        run, span = self._run, self._run.span
        facts = [
            "{:z.1f} to {:z.1f} s".format(*span) if span else "no data",
            f"started {run.manifest.get('started')}",
            *["a rehearsal"] * run.rehearsal,
            "finished" if run.logged("end") else "still running, or killed",
        ]
        outcomes = [each.outcome for each in run.events(Decision)]
        counts = [f"{outcomes.count(each):,} {each}" for each in dict.fromkeys(outcomes)]
        lines = {
            "decoders": self.decoders,
            "phases": [name for name, _, _ in run.phases()],
            "decisions": counts,
            "tables": ["estimates, positions, spikes, decisions, stimuli, phases, gaps"],
            "methods": ["posteriors, events, model, plot, plot_trigger, to_pynapple"],
        }
        rows = "".join(f"\n  {key}: {', '.join(each) or 'none'}" for key, each in lines.items())
        return f"<Run {self.path}: {', '.join(facts)}{rows}>"

    @cached_property
    def estimates(self) -> "DataFrame":
        """One row an estimate, of every `decoder`: its place, its validity and its error."""
        import pandas as pd

        return pd.concat(self._tables.estimates(), ignore_index=True)

    @cached_property
    def positions(self) -> "DataFrame":
        """One row a sample of the tracker, with NaN where it lost the animal."""
        return self._tables.positions()

    @cached_property
    def spikes(self) -> "DataFrame":
        """One row a spike, in order: `time`, `group`, `unit`, `width_s`, `mark_0` and so on."""
        return self._tables.spikes()

    @cached_property
    def decisions(self) -> "DataFrame":
        """One row for each time that a trigger's condition held, with its outcome and evidence."""
        return self._tables.decisions()

    @cached_property
    def stimuli(self) -> "DataFrame":
        """One row for each stimulus at each output. `sent` says if the animal may have got it."""
        return self._tables.stimuli()

    @cached_property
    def phases(self) -> "DataFrame":
        """One row a phase, as they ran: `number`, `name`, `start`, `end`, and its `models`."""
        return self._tables.phases()

    @cached_property
    def gaps(self) -> "DataFrame":
        """One row for each stretch of missing input: `start`, `end` and `reason`."""
        return self._tables.gaps()

    def events(self, kind: str, *others: str) -> "DataFrame":
        """The logged events of this `kind` and any `others`, such as "note", "ttl" or "burst"."""
        return self._tables.events(kind, *others)

    def posteriors(self, span: Span | None = None, decoder: str | None = None) -> Decoded:
        """The estimates whose posteriors were kept: two a second, and those around each trigger.

        `span` is a start and an end in s; all those of a long run can fill gigabytes. `decoder` is
        by default the first.
        """
        name = self._run.choose_decoder(decoder)
        times, points, valid = self._places(name, span)
        kept, posteriors = self._posteriors(name, span)
        # A kill can come between the writing of a posterior and that of its estimate.
        _, rows, own = np.intersect1d(times, kept, return_indices=True)
        posteriors = posteriors if len(own) == len(kept) else posteriors[own]
        with self._run.undamaged():
            track = self._run.positions(span and (span[0] - 1, span[1] + 1))
        times, truth = times[rows], interpolate(*track, times[rows])
        layout = self._tables.layout
        return Decoded._within(layout, times, points[rows], posteriors, valid[rows], truth)

    def model(self, decoder: str | None = None, phase: str | int | None = None) -> Model:
        """What `decoder`, by default the first, had learnt by the end of the run or of a `phase`.

        A phase is given by its number, or by its name; of several with one name, the last counts.
        """
        name = self._run.choose_decoder(decoder)
        path = self._run.latest_model(name)
        if phase is not None:
            ran = [(number, called) for number, called, _ in self._tables.phase_spans()]
            if not (numbers := [each[0] for each in ran if phase in each]):
                listed = ", ".join(f'{number} "{called}"' for number, called in ran) or "none"
                raise InputError(f"{self.path}: has no phase {phase!r}; its phases are {listed}.")
            path = (folder := self._run.phase_models(numbers[-1])) and inside(folder, name)
        if not (path and path.is_dir()):
            raise InputError(
                f'{self.path}: saved no model of "{name}"{" in that phase" * (phase is not None)}. '
                "A decoder is saved only if it learns, and once it has learnt something."
            )
        return load_model(path)

    def plot(self, span: Span | None = None, decoder: str | None = None) -> "Figure":
        """A Matplotlib figure of decoded and tracked position, with the phases and stimuli.

        With a `span`, which is a start and an end in s, the posterior is drawn too.
        """
        name = self._run.choose_decoder(decoder)
        return self._draw(name, span, f"{name} in {self.path.resolve().name}")

    def plot_trigger(
        self, number: int | None = None, around_s: float = 0.5, decoder: str | None = None
    ) -> "Figure":
        """A Matplotlib figure of the posterior within `around_s` of the decision `number`.

        By default it is the first decision that was not held, and its trigger's own `decoder`.
        """
        chosen = (
            each
            for each in self._run.events(Decision)
            if (each.outcome != "held" if number is None else each.number == number)
        )
        if not (decision := next(chosen, None)):
            which = "that was not held" if number is None else f"with the number {number!r}"
            raise InputError(f"{self.path}: has no decision {which}; see run.decisions.")
        name = self._run.choose_decoder(decoder or self._run.decoder_of(decision.trigger))
        time, reason = decision.time, f" ({decision.reason})" * bool(decision.reason)
        title = (
            f"Decision {decision.number} at {time:.3f} s. {decision.trigger}: {decision.outcome}"
        )
        return self._draw(name, (time - around_s, time + around_s), title + reason, time)

    def to_pynapple(self, decoder: str | None = None) -> dict[str, Any]:
        """Its tables as pynapple's objects, by the same names, with the estimates of `decoder`."""
        from placeloop.storage.pynapple_export import to_pynapple

        name = self._run.choose_decoder(decoder) if decoder or self.decoders else None
        return to_pynapple(self._tables, name)

    @cached_property
    def _tables(self) -> "Tables":
        from placeloop.storage.run_tables import Tables

        return Tables(self._run)

    def _places(self, decoder: str, span: Span | None) -> tuple[Array, Array, Array]:
        if span and not -np.inf <= span[0] < span[1]:
            raise InputError(f"the span is {span}; give a start and a later end, in s.")
        return self._tables.places(decoder, span)

    def _posteriors(self, decoder: str, span: Span | None) -> tuple[Array, Array]:
        """The moments that they describe, and their probabilities."""
        kept, lag_s = self._run.posterior_times(decoder), self._run.lag_s(decoder)
        if span:
            kept = kept[(kept >= span[0] + lag_s) & (kept <= span[1] + lag_s)]
        posteriors = self._run.posteriors(decoder, kept)[1].astype(np.float32)
        posteriors /= posteriors.sum(axis=1, keepdims=True)
        return kept - lag_s, posteriors.reshape(-1, len(self._tables.layout.space.centers))

    def _draw(
        self, decoder: str, span: Span | None, title: str, moment: float | None = None
    ) -> "Figure":
        from placeloop.reports.figures import notice
        from placeloop.reports.timeline import Timeline

        times, points, valid = self._places(decoder, span)
        if not (shown := span or self._run.span) or shown[0] == shown[1]:
            return notice("This run has received no data.")
        (start, end), stimuli = shown, self.stimuli
        given = stimuli[stimuli.sent | (stimuli.outcome == "simulated")].time
        phases = [each[:2] for each in self._run.phases() if each[1] < end and each[2] > start]
        return Timeline(
            self._tables.layout,
            shown,
            (times, points),
            valid,
            self._run.positions(span),
            self._posteriors(decoder, span) if span else Timeline.posteriors,
            phases if moment is None else (),
            given[given.between(start, end)].tolist(),
            moment,
        ).figure(title + " (a rehearsal)" * self._run.rehearsal)


def open_run(path: str | PathLike[str]) -> Run:
    """Open the run in the folder `path`, whether it finished, was killed or is still running.

    Nothing more is read until it is used. To see what a running one has added, open it again.

    Example:
        >>> open_run("run").decoders
        ['clusterless']
    """
    return Run(Path(path))
