"""A run as an NWB file. Times are stream time, and lengths metres, as NWB prefers."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.behavior import Position, SpatialSeries
from pynwb.core import VectorData
from pynwb.epoch import TimeIntervals

from placeloop.core.messages import Array, Decision, Gap, Spikes
from placeloop.storage.events import SENT
from placeloop.storage.run import Run


def write_nwb(run: Run, path: Path) -> None:
    what = "rehearsal, in which no stimulus was sent," if run.rehearsal else "run"
    file = NWBFile(
        session_description=f"placeloop {what} from {run.manifest['origin']}",
        identifier=str(uuid4()),
        session_start_time=datetime.fromisoformat(run.manifest["started"]),
        data_collection=json.dumps(run.manifest["config"]),
    )
    times, points = run.positions()
    if len(times):
        behaviour = file.create_processing_module("behavior", "The tracked position.")
        behaviour.add(Position(_series("position", "Tracked; NaN where lost.", times, points)))
    decoding = file.create_processing_module("decoding", "Estimates, at the moments they describe.")
    for name in run.decoder_names:
        times, points = run.estimates(name)
        if len(times):
            decoding.add(_series(f"decoded_{name}", f"Decoded by {name}.", times, points))
    _add_spikes(file, Spikes.join(list(run.spikes())).in_order())
    for name, description, rows in _intervals(run):
        if rows:
            rows.sort(key=lambda row: row["start_time"])
            columns = [
                VectorData(name=key, description=key, data=[row[key] for row in rows])
                for key in rows[0]
            ]
            file.add_time_intervals(
                TimeIntervals(name=name, description=description, columns=columns)
            )
    with NWBHDF5IO(path, "w") as writer:
        writer.write(file)


def _series(name: str, description: str, times: Array, points: Array) -> SpatialSeries:
    return SpatialSeries(
        name=name,
        description=description,
        data=points / 100,
        timestamps=times,
        unit="meters",
        reference_frame="the corner of the tracker's image",
    )


def _add_spikes(file: NWBFile, spikes: Spikes) -> None:
    """Each group's unsorted spikes are one unit, numbered -1. Marks are a series for each group."""
    if not len(spikes):
        return
    file.add_unit_column("group_number", "The electrode group, from 0.")
    file.add_unit_column("sorted_unit", "The unit within it; -1 for unsorted spikes.")
    marks = file.create_processing_module("ecephys", "Each spike's amplitudes.")
    for group in np.unique(spikes.groups).tolist():
        own = spikes[spikes.groups == group]
        for unit in np.unique(own.units).tolist():
            file.add_unit(
                spike_times=own.times[own.units == unit], group_number=group, sorted_unit=unit
            )
        if own.marks.shape[1]:
            series = TimeSeries(
                name=f"marks_{group}",
                data=own.marks,
                timestamps=own.times,
                unit="volts",
                conversion=1e-6,
            )
            marks.add(series)


def _intervals(run: Run) -> list[tuple[str, str, list[dict[str, Any]]]]:
    def row(start: float, seconds: float, **columns: Any) -> dict[str, Any]:
        plain = {
            key: each.replace("\0", "") if isinstance(each, str) else each
            for key, each in columns.items()
        }
        # pynapple drops an interval that has no length.
        return {"start_time": start, "stop_time": start + max(seconds, 1e-4), **plain}

    pulses_s = {
        name: each["pulse_ms"] / 1000 for name, each in run.manifest["config"]["outputs"].items()
    }
    stimuli = [
        row(
            each.time,
            pulses_s.get(each.output, 0),
            trigger=each.trigger,
            output=each.output or "",
            outcome=each.outcome,
        )
        for each in run.deliveries()
        if each.outcome in SENT
    ]
    decisions = [
        row(each.time, 0, trigger=each.trigger, outcome=each.outcome, reason=each.reason or "")
        for each in run.events(Decision)
    ]
    gaps = [row(each.time, each.end - each.time, reason=each.reason) for each in run.events(Gap)]
    others = [
        row(each["time"], 0, type=each["type"], record=json.dumps(each, ensure_ascii=False))
        for each in run.logged(
            "command", "change", "note", "ttl", "detection", "health", "readiness"
        )
    ]
    return [
        ("stimuli", "Stimuli that were sent, confirmed or not, from when they were due.", stimuli),
        (
            "decisions",
            "What the interlock made of each trigger." + " This was a rehearsal." * run.rehearsal,
            decisions,
        ),
        ("gaps", "Input that was missing or unusable.", gaps),
        ("logged_events", "Controls, notes, edges, ripples, bursts and health.", others),
    ]
