"""A run's records as pandas tables. Each has the phase of its rows as its last column."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count, islice
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Decision, Gap
from placeloop.spaces import build_space
from placeloop.spaces.scoring import errors_cm
from placeloop.spaces.tracking import Movement
from placeloop.storage.events import SENT, Delivery, check_types
from placeloop.storage.places import Layout, by_axis, categories, is_valid
from placeloop.storage.run import Record, Run, Span

_ROWS_AT_ONCE = 10_000
# The logged keys that a table of estimates keeps, with what stands in where an old run lacks one.
_DETAILS = {
    **{"trained": False, "blanked": False, "behind": False, "fits_map": True, "spikes": 0},
    **dict.fromkeys(("credible_size", "jump_probability", "cell_match", "map_fit"), np.nan),
}


class Tables:
    def __init__(self, run: Run) -> None:
        self.run = run

    @cached_property
    def layout(self) -> Layout:
        if not (space := self.run.space):
            raise InputError(f"{self.run.path}: this run had no space, so it decoded nothing.")
        return Layout(build_space(space), self.run.manifest["config"].get("triggers", ()))

    def estimates(self, decoder: str | None = None) -> Iterator[pd.DataFrame]:
        """Those of one decoder or of all, in at least one part."""
        if not self.run.decoder_names:
            yield self._phased({"time": np.zeros(0), "decoder": categories([], [])})
            return
        with self.run.undamaged():
            yield from map(self._estimates, self._logged_estimates(decoder))

    def places(self, decoder: str, span: Span | None = None) -> tuple[Array, Array, Array]:
        """The moments that a decoder's estimates describe, their positions, and their validity."""
        with self.run.undamaged():
            lag_s = self.run.lag_s(decoder)
            parts = self._logged_estimates(decoder, span and (span[0] + lag_s, span[1] + lag_s))
            times, points, valid = map(np.concatenate, zip(*map(self._places, parts), strict=True))
        return times, points, valid

    def _logged_estimates(
        self, decoder: str | None, span: Span | None = None
    ) -> Iterator[list[Record]]:
        records = self.run.records("estimates", span)
        own = (each for each in records if decoder in (None, each["decoder"]))
        yield list(islice(own, _ROWS_AT_ONCE))
        while rows := list(islice(own, _ROWS_AT_ONCE)):
            yield rows

    def _places(self, rows: list[Record]) -> tuple[Array, Array, Array]:
        shape = len(rows), self.layout.space.centers.shape[1]
        return (
            np.array([each["time"] - each.get("lag_s", 0) for each in rows], float),
            np.array([each["position"] for each in rows], float).reshape(shape),
            np.array([is_valid(each) for each in rows], bool),
        )

    def _estimates(self, rows: list[Record]) -> pd.DataFrame:
        times, points, valid = self._places(rows)
        true, _, speeds, off_maze = self._movement.at(times)
        true = np.where(off_maze[:, None], np.nan, self.layout.own_axes(true))
        columns = {
            "time": times,
            "decoder": categories([each["decoder"] for each in rows], self.run.decoder_names),
            **self.layout.columns(points),
            "valid": valid,
            **by_axis(true, "true_"),
            "error_cm": errors_cm(self.layout.space, points, true),
            "speed_cm_s": speeds,
        }
        for key, absent in _DETAILS.items():
            columns[key] = np.array([each.get(key, absent) for each in rows], type(absent))
        columns["fault"] = np.array([each.get("fault") for each in rows], object)
        targets = [each.get("targets", {}) for each in rows]
        for name in dict.fromkeys(name for each in targets for name in each):
            columns[f"target_{name}"] = np.array([each.get(name) for each in targets], float)
        return self._phased(columns)

    def positions(self) -> pd.DataFrame:
        times, points = self._track
        places = self.layout.columns(points) if self.run.space else by_axis(points)
        speeds = self._movement.at(times).speeds
        return self._phased({"time": times, **places, "speed_cm_s": speeds})

    def spikes(self) -> pd.DataFrame:
        spikes = self.run.all_spikes()
        columns = {"time": spikes.times, "group": spikes.groups, "unit": spikes.units}
        marks = {f"mark_{channel}": each for channel, each in enumerate(spikes.marks.T)}
        return self._phased({**columns, "width_s": spikes.widths, **marks})

    def decisions(self) -> pd.DataFrame:
        return self._phased(_columns(self.run.events(Decision), Decision))

    def stimuli(self) -> pd.DataFrame:
        """One that was delayed past the end of a phase belongs to that of its decision."""
        deliveries = sorted(self.run.deliveries(), key=lambda each: each.time)
        decided = {each.number: each.time for each in self.run.events(Decision)}
        sent = np.array([each.outcome in SENT for each in deliveries], bool)
        times = np.array([decided.get(each.number, each.time) for each in deliveries])
        return self._phased({**_columns(deliveries, Delivery), "sent": sent}, times)

    def gaps(self) -> pd.DataFrame:
        columns = _columns(self.run.events(Gap), Gap)
        return self._phased({"start": (starts := columns.pop("time")), **columns}, starts)

    def events(self, *types: str) -> pd.DataFrame:
        check_types(types)
        table = pd.DataFrame(self.run.logged(*types) or {"type": [], "time": []})
        times = np.array(table.get("time", [None] * len(table)), float)
        return table.assign(phase=self.phase_at(times))

    def phases(self) -> pd.DataFrame:
        rows = [
            (number, name, start, end, self.run.phase_models(number))
            for number, name, (start, end) in self.phase_spans()
        ]
        table = pd.DataFrame(rows, columns=["number", "name", "start", "end", "models"])
        return table.astype({"number": int, "start": float, "end": float})

    def phase_spans(self) -> Iterator[tuple[int, str, Span]]:
        """Each one's number, name and span. The last ends with the run."""
        last = self.run.span[1] if self.run.span else -np.inf
        for number, (name, start, end) in zip(count(1), self._phases):
            yield number, name, (start, max(start, last) if np.isinf(end) else end)

    def phase_at(self, times: Array) -> pd.Categorical:
        """The moment of a change belongs to the phase that begins."""
        names = list(dict.fromkeys(name for name, _, _ in self._phases))
        codes = np.full(len(times), -1, np.int32)
        for name, start, end in self._phases:
            codes[(start <= times) & (times < end)] = names.index(name)
        return pd.Categorical.from_codes(codes, names)

    def _phased(self, columns: dict[str, Any], times: Array | None = None) -> pd.DataFrame:
        phases = self.phase_at(columns["time"] if times is None else times)
        return pd.DataFrame({**columns, "phase": phases}, copy=False)

    @cached_property
    def _phases(self) -> list[tuple[str, float, float]]:
        return self.run.phases()

    @cached_property
    def _track(self) -> tuple[Array, Array]:
        return self.run.positions()

    @cached_property
    def _movement(self) -> Movement:
        return Movement(*self._track, self.layout.space if self.run.space else None)


def _columns(rows: Sequence[msgspec.Struct], kind: type[msgspec.Struct]) -> dict[str, Any]:
    """Numbers keep their type, even where there are no rows."""
    numeric = {float: float, float | None: float, int: int, bool: bool}
    return {
        field.name: np.array(
            [getattr(each, field.name) for each in rows], numeric.get(field.type, object)
        )
        for field in msgspec.structs.fields(kind)
    }
