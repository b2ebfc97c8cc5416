"""A run as pynapple's objects."""

from typing import Any

import numpy as np
import pandas as pd

from placeloop.core.errors import InputError
from placeloop.core.messages import Array
from placeloop.storage.run_tables import Tables

_APART_S = 1e-6  # pynapple's intervals may not touch


def to_pynapple(tables: Tables, decoder: str | None) -> dict[str, Any]:
    try:
        import pynapple as nap
    except ImportError as error:
        raise InputError('to_pynapple needs pynapple; run "pip install pynapple".') from error

    spikes = tables.run.all_spikes()
    frames = {"positions": tables.positions()}
    if decoder:
        frames["estimates"] = pd.concat(tables.estimates(decoder))
    stimuli, decisions, phases = tables.stimuli(), tables.decisions(), tables.phases()
    moments = {
        "stimuli": stimuli[stimuli.sent].drop_duplicates("number"),
        "decisions": decisions,
    }
    # pynapple drops whatever lies outside the support, such as an estimate with a lag.
    times = [each.time for each in (frames | moments).values()]
    times += [spikes.times[:1], spikes.times[-1:]]
    every = np.concatenate([tables.run.span or [0.0], *times])
    whole = nap.IntervalSet(every.min(), every.max() + _APART_S)

    def frame(table: pd.DataFrame) -> Any:
        table = table.sort_values("time", kind="stable").set_index("time")
        numbers = table.select_dtypes(["number", "bool"]).astype(float)
        return nap.TsdFrame(table.index.to_numpy(), numbers.to_numpy(), "s", whole, numbers.columns)

    units = pd.DataFrame({"group": spikes.groups, "sorted_unit": spikes.units})
    rows = dict(sorted(units.groupby(list(units)).indices.items()))
    trains = [nap.Ts(spikes.times[each], time_support=whole) for each in rows.values()]
    labels = pd.DataFrame(list(rows), columns=units.columns)
    phases = phases[phases.end - phases.start > 2 * _APART_S].reset_index()
    return {
        **{name: frame(table) for name, table in frames.items()},
        "spikes": nap.TsGroup(dict(enumerate(trains)), time_support=whole, metadata=labels),
        **{
            name: nap.Tsd(table.time.to_numpy(), table.number.to_numpy(), time_support=whole)
            for name, table in moments.items()
        },
        "phases": nap.IntervalSet(
            phases.start.to_numpy(),
            phases.end.to_numpy() - _APART_S,
            metadata={"name": phases.name.tolist()},
        ),
        "gaps": nap.IntervalSet(*_joined(tables.gaps())),
    }


def _joined(gaps: pd.DataFrame) -> tuple[Array, Array]:
    gaps = gaps[gaps.end > gaps.start].sort_values("start")
    joined = gaps.groupby((gaps.start > gaps.end.cummax().shift() + _APART_S).cumsum())
    return joined.start.min().to_numpy(), joined.end.max().to_numpy()
