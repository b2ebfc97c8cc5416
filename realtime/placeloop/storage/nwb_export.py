"""A run as an NWB file. Times are stream time, and lengths metres, as NWB prefers."""

import json
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
from hdmf.common import DynamicTable, VectorData
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.behavior import Position, SpatialSeries
from pynwb.epoch import TimeIntervals
from pynwb.file import Subject

from placeloop.core.errors import InputError
from placeloop.core.messages import Array
from placeloop.storage.folders import replacing
from placeloop.storage.nwb_series import Filler, add_posteriors, add_spikes
from placeloop.storage.run import Run
from placeloop.storage.run_tables import Tables

_DURATION = r"P(?=.)(#Y)?(#M)?(#W)?(#D)?(T(?=\d)(#H)?(#M)?(#S)?)?".replace("#", r"\d+(\.\d+)?")
_ANY_AGE = "P0D/"  # NWB's range without an upper end
_SHORTEST_S = 1e-4  # pynapple drops an interval that has no length
_OTHER_EVENTS = "command change note ttl detection health readiness burst echo hold phase end"


def subject_of(name: str | None, species: str | None, sex: str | None, age: str | None) -> Subject:
    """NWB requires all but the species, so whatever was not given is stated as unknown."""
    if sex and sex.upper() not in ("M", "F", "O", "U"):
        raise InputError(f'--sex is "{sex}"; give M, F, O for other, or U for unknown.')
    if age and not re.fullmatch(rf"{_DURATION}(/({_DURATION})?)?", age):
        raise InputError(
            f'--age is "{age}"; write it as P120D for 120 days, P4M for 4 months, or P90D/P150D '
            "for a range."
        )
    facts = {"name": name, "species": species, "sex": sex, "age": age}
    unknown = ", ".join(key for key, each in facts.items() if not each)
    return Subject(
        subject_id=name or "unknown",
        species=species or None,
        sex=(sex or "U").upper(),
        age=age or _ANY_AGE,
        description=f"Not stated when the run was exported: {unknown}." if unknown else None,
    )


def write_nwb(run: Run, path: Path, subject: Subject) -> None:
    what = "rehearsal, in which no stimulus was sent," if run.rehearsal else "run"
    tables, epoch = Tables(run), run.epoch
    file = NWBFile(
        session_description=f"placeloop {what} from {run.manifest['origin']}",
        identifier=str(uuid4()),
        # Stream time is below zero only in a recording that was cut to begin there.
        session_start_time=min(epoch, datetime.now().astimezone()),
        timestamps_reference_time=epoch,
        notes="Its dates are those of a replay." if run.manifest.get("replay") else None,
        data_collection=json.dumps(run.manifest["config"]),
        subject=subject,
    )
    _add_tracking(file, tables)
    fillers = [*_add_decoding(file, tables), add_spikes(file, run)]
    for _, name, (start, end) in tables.phase_spans():
        file.add_epoch(start, max(end, start + _SHORTEST_S), [_storable(name)])
    for name, description, rows in _intervals(tables):
        if len(rows):
            file.add_time_intervals(_table(TimeIntervals, name, description, rows))
    with replacing(path) as partial, NWBHDF5IO(partial, "w") as writer:
        writer.write(file)
        for fill in fillers:
            fill()


def _add_tracking(file: NWBFile, tables: Tables) -> None:
    times, points = tables.run.positions()
    if len(times):
        module = file.create_processing_module("behavior", "The tracked position.")
        module.add(Position(tracked := _spatial("position", "NaN where lost.", times, points)))
        if tables.run.space:
            _add_linear(module, "linear_position", tracked, tables.layout.linear(points))


def _add_decoding(file: NWBFile, tables: Tables) -> Iterator[Filler]:
    run = tables.run
    module = file.create_processing_module("decoding", "Estimates, at the moments they describe.")
    for name in run.decoder_names:
        times, points, valid = tables.places(name)
        if len(times):
            module.add(decoded := _spatial(f"decoded_{name}", f"Decoded by {name}.", times, points))
            _add_linear(module, f"linear_{name}", decoded, tables.layout.linear(points))
            about = "Whether each estimate could be relied on."
            facts = {"description": about, "unit": "n.a.", "timestamps": decoded}
            module.add(TimeSeries(name=f"valid_{name}", data=valid, **facts))
        yield add_posteriors(module, run, name)
    if run.decoder_names:
        bins = pd.DataFrame(tables.layout.columns(tables.layout.space.centers))
        bins = bins.rename(columns={"linear_cm": "linear"}).dropna(axis=1, how="all")
        bins[bins.select_dtypes(float).columns] /= 100
        module.add(_table(DynamicTable, "bins", "The centre of each bin, in meters.", bins))


def _spatial(name: str, description: str, times: Array, points: Array) -> SpatialSeries:
    return SpatialSeries(
        name=name,
        description=description,
        data=points / 100,
        timestamps=times,
        unit="meters",
        reference_frame="the corner of the tracker's image",
    )


def _add_linear(module: Any, name: str, series: SpatialSeries, linear_cm: Array) -> None:
    if np.isfinite(linear_cm).any():
        facts = {"description": "Along the track, edge after edge.", "unit": "meters"}
        module.add(TimeSeries(name=name, data=linear_cm / 100, timestamps=series, **facts))


def _intervals(tables: Tables) -> Iterator[tuple[str, str, pd.DataFrame]]:
    def timed(rows: pd.DataFrame, seconds: Any = 0.0) -> pd.DataFrame:
        stops = rows.time + np.maximum(seconds, _SHORTEST_S)
        times = pd.DataFrame({"start_time": rows.time, "stop_time": stops})
        unused = ["time", *["phase"] * bool(rows.phase.isna().all())]
        return times.join(rows.drop(columns=unused)).sort_values("start_time", kind="stable")

    run, stimuli, gaps = tables.run, tables.stimuli(), tables.gaps()
    outputs = run.manifest["config"]["outputs"]
    stimuli = stimuli[stimuli.sent].drop(columns="sent")
    pulses_s = [outputs.get(name, {}).get("pulse_ms", 0) / 1000 for name in stimuli.output]
    about = "Stimuli that were sent, confirmed or not, from when they were due."
    yield "stimuli", about, timed(stimuli, pulses_s)
    about = "What the interlock made of each trigger, with its evidence as JSON."
    yield "decisions", about + " This was a rehearsal." * run.rehearsal, timed(tables.decisions())
    rows = gaps.rename(columns={"start": "time"}).drop(columns="end")
    yield "gaps", "Input that was missing or unusable.", timed(rows, gaps.end - gaps.start)
    records = [each for each in run.logged(*_OTHER_EVENTS.split()) if each["time"] is not None]
    times = np.array([each["time"] for each in records], float)
    columns = {"time": times, "type": [each["type"] for each in records], "record": records}
    rows = pd.DataFrame({**columns, "phase": tables.phase_at(times)})
    yield "logged_events", "Controls, notes, edges, ripples, bursts and health.", timed(rows)


def _table(kind: Any, name: str, description: str, rows: pd.DataFrame) -> Any:
    def values(column: pd.Series) -> Any:
        is_numeric = pd.api.types.is_numeric_dtype(column)
        return column.to_numpy() if is_numeric else list(map(_storable, column))

    columns = [VectorData(name=key, description=key, data=values(rows[key])) for key in rows]
    return kind(name=name, description=description, columns=columns)


def _storable(value: Any) -> str:
    """HDF5 has no missing text, and none with a NUL."""
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return value.replace("\0", "") if isinstance(value, str) else ""
