"""placeloop from Python. This module and `placeloop.extend` are public; all others may change."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import (
    Array,
    Block,
    Clock,
    Command,
    Decision,
    Estimate,
    Position,
    Spikes,
)
from placeloop.core.settings import validate
from placeloop.engine.assembly import Assembly
from placeloop.engine.config import Config, load_config
from placeloop.engine.engine import Engine
from placeloop.offline import evaluation, replaying, training
from placeloop.offline.find_replay.analysis import Analysis
from placeloop.offline.find_replay.dynamics import STEP_S
from placeloop.offline.preparation import choose_decoder, prepare
from placeloop.recordings.formats.npz import from_arrays
from placeloop.recordings.opening import open_recording
from placeloop.recordings.recording import Recording
from placeloop.storage.model import load_assembly, save_decoder

__all__ = [
    "Block",
    "Clock",
    "Command",
    "Decision",
    "Decoded",
    "Estimate",
    "InputError",
    "Model",
    "Position",
    "Replays",
    "Spikes",
    "engine",
    "load_model",
    "open_recording",
    "recording",
    "train",
]
Settings = Mapping[str, Any] | str | PathLike[str]
Span = tuple[float, float]
_EDGE_S = 0.25  # a recording of spikes began a little before its first, and ended after its last


def recording(**arrays: Any) -> Recording:
    """A recording from `arrays` with the keys of an .npz file, in s, cm and µV.

    Example:
        >>> recording(spike_times=[0.1, 0.4], spike_units=[0, 1]).counts()["spikes"]
        2
    """
    try:
        return from_arrays(Path("the arrays"), arrays)
    except (ValueError, TypeError) as error:
        raise InputError(f"the arrays are no recording: {error}.") from error


@dataclass(frozen=True)
class Decoded:
    """What `Model.decode` returns, with a row for each estimate.

    Args:
        times: The moment that each describes, in s.
        positions: In cm, as (estimates, dimensions).
        posteriors: As (estimates, bins).
        bins: The centre of each bin in cm, as (bins, dimensions).

    Example:
        >>> decoded = load_model("model").decode(open_recording("rat.npz"), (40, 41))
        >>> peaks_cm = decoded.bins[decoded.posteriors.argmax(axis=1)]
    """

    times: Array
    positions: Array
    posteriors: Array
    bins: Array


class Replays:
    """What `Model.find_replay` returns. It is not built directly.

    `events` has a dict for each row of events.csv, and suits `pandas.DataFrame`. `summary` is what
    the command prints. `running` has the columns of running.csv, and is empty without running.

    Example:
        >>> rat = open_recording("rat.npz")
        >>> found = train(rat, "sorted", position_bandwidth_cm=5).find_replay(rat, shuffles=20)
        >>> sequences = [each for each in found.events if each["significant"]]
        >>> found.posterior(0).posteriors.shape[1]
        100
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.events, self.summary = analysis.rows, analysis.summary()
        self.running = analysis.look_ahead.columns() if analysis.look_ahead else {}

    def posterior(self, event: int) -> Decoded:
        """The smoothed posterior of `events[event]`, in steps of 2 ms."""
        start, end = self.events[event]["start_s"], self.events[event]["end_s"]
        posteriors = self._analysis.paths.over_bins(self._analysis.smoothed(start, end)[0])
        times, space = start + (np.arange(len(posteriors)) + 0.5) * STEP_S, self._analysis.space
        return Decoded(
            times, np.array(list(map(space.median, posteriors))), posteriors, space.centers
        )

    def save(self, folder: str | PathLike[str], force: bool = False) -> None:
        """Write the tables and the page. `force` allows a `folder` that is not empty."""
        from placeloop.reports.replay_page import write_findings  # Matplotlib is slow to load

        write_findings(self._analysis, Path(folder), force)


class Model:
    """A trained decoder, from `train` or `load_model`. It is not built directly.

    Example:
        >>> model = load_model("model")
        >>> model.decode(open_recording("rat.npz"), span=(40, 41)).positions.shape
        (50, 1)
        >>> model.save("copy")
    """

    def __init__(self, assembly: Assembly, spikes: str) -> None:
        self._assembly, self._spikes = assembly, spikes

    def decode(
        self, recording: Recording, span: Span | None = None, smooth: bool = False
    ) -> Decoded:
        """Decode `recording` from a fresh state and without learning.

        `span` is a start and an end in s on its clock; without one, all of it is decoded. There
        are no estimates where it has no neural data. Decoding is causal unless `smooth`, which
        looks ahead: each estimate then rests on later spikes too.
        """
        assembly = self._assembly
        recording = replaying.suited_to(assembly, self._spikes, recording)
        first, last = recording.span()
        start, end = span or (first, last)
        start, end = max(start, first - _EDGE_S), min(end, last + _EDGE_S)
        decoded = training.decode(recording, assembly, (start, max(start, end)), smooth)
        estimates = [each for batch in evaluation.batches(recording, decoded) for each in batch]
        bins = assembly.decoders[0].space.centers
        return Decoded(
            np.array([each.time - each.lag_s for each in estimates]),
            np.array([each.position for each in estimates]).reshape(-1, bins.shape[1]),
            np.array([each.posterior for each in estimates]).reshape(-1, len(bins)),
            bins,
        )

    def find_replay(
        self,
        recording: Recording,
        span: Span | None = None,
        shuffles: int = 1000,
        ripples: bool = False,
        config: Settings | None = None,
    ) -> Replays:
        """Find and score replay in `recording`, which may be a run, as `find-replay` does.

        `span` is a start and an end in s. With `ripples`, events come from ripples and not from
        bursts of spikes. `config` gives [ripples], [theta], and the arms of a replay trigger.
        """
        recording = replaying.suited_to(self._assembly, self._spikes, recording)
        settings, decoder = _config(config) if config else None, self._assembly.decoders[0]
        return Replays(
            Analysis(recording, decoder, settings, [span] if span else [], shuffles, ripples)
        )

    def save(self, path: str | PathLike[str], force: bool = False) -> None:
        """Write the folder `path`, as `placeloop train` does. `force` replaces a model there."""
        save_decoder(self._assembly, self._assembly.decoders[0], Path(path), force, self._spikes)


def train(
    recording: Recording,
    decoder: str = "clusterless",
    span: Span | None = None,
    config: Settings | None = None,
    **settings: Any,
) -> Model:
    """Fit a decoder to a recording that has position.

    Args:
        recording: From `recording` or `open_recording`.
        decoder: A kind, or a name in `config`.
        span: The start and end to learn from, in s; by default, everything.
        config: A config file, or a dict of its tables.
        settings: Keys of the decoder's [[decoders]] table.

    Example:
        >>> model = train(open_recording("rat.npz"), "sorted", (0, 20), position_bandwidth_cm=5)
    """
    base = _config(config or {})
    ((recording, chosen),) = prepare(recording, base, [choose_decoder(base, decoder, settings, [])])
    assembly, _ = evaluation.train(recording, chosen, [span or recording.span()])
    return Model(assembly, chosen.source.spikes)


def load_model(path: str | PathLike[str], **settings: Any) -> Model:
    """Open the model in the folder `path`, from `placeloop train`, `Model.save` or a run.

    `settings` are the keys of its [[decoders]] table that belong to a run, such as `step_ms`.

    Example:
        >>> model = load_model("model", step_ms=50)
    """
    config = replaying.with_models(Config(), [Path(path)], **settings)
    assembly = load_assembly(config)
    streamed = replace(assembly, config=assembly.config.with_spikes("stream"))
    return Model(streamed, config.source.spikes)


def engine(config: Settings) -> Engine:
    """The live engine, for a `config` file or a dict of its tables.

    `push(message)` returns the estimates and decisions that the message completed. It drives no
    output: a Decision whose outcome is "fire" is for the caller to act on.

    Example:
        >>> live = engine({"space": {"kind": "linear", "bounds_cm": [[0, 200]]}})
        >>> [each.time for clock in (0.0, 0.05) for each in live.push(Clock(clock))]
        [0.02, 0.04]
    """
    return load_assembly(_config(config)).engine()


def _config(config: Settings) -> Config:
    if isinstance(config, Mapping):
        return validate(Config, dict(config), "the config")
    return load_config(Path(config))
