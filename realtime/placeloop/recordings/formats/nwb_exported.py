"""What `placeloop export` adds to an NWB file."""

import json
from itertools import zip_longest
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from placeloop.core.messages import Gap, Spikes, Ttl
from placeloop.core.settings import validate
from placeloop.recordings.hdf5 import text, whole
from placeloop.spaces.settings import SpaceConfig


def is_exported(file: Any) -> bool:
    about = text(whole(file["session_description"]))
    return about.startswith("placeloop ") and "processing/decoding" in file


def exported_fields(path: Path, file: Any, units: Spikes | None) -> dict[str, Any]:
    """The space, spikes, TTL edges and gaps of a run."""

    def columns(table: str, *names: str) -> list[list[Any]]:
        found = file.get(f"intervals/{table}", {})
        return [whole(found[name]).tolist() if name in found else [] for name in names]

    records = zip(*columns("logged_events", "type", "record"), strict=True)
    changes: list[Ttl | Gap] = [
        msgspec.json.decode(record, type=Ttl) for kind, record in records if text(kind) == "ttl"
    ]
    gaps = zip_longest(*columns("gaps", "start_time", "stop_time", "reason", "edges_kept"))
    changes += [Gap(start, end, text(reason), bool(kept)) for start, end, reason, kept in gaps]
    space = json.loads(text(whole(file["general/data_collection"]))).get("space")
    return {
        "changes": changes,
        "space": space and validate(SpaceConfig, space, path),
        "spikes": Spikes.of() if units is None else _spikes(file, units).in_order(),
    }


def _spikes(file: Any, spikes: Spikes) -> Spikes:
    """With their groups, units, marks and widths."""
    table, series, parts = file["units"], file.get("processing/ecephys", {}), []
    rows = whole(table["id"]).searchsorted(spikes.units)
    groups, units = whole(table["group_number"])[rows], whole(table["sorted_unit"])[rows]
    for group in np.unique(groups).tolist():
        own = np.flatnonzero(groups == group)
        names = (f"{kind}_{group}/data" for kind in ("marks", "units", "widths"))
        columns = [whole(series[name]) if name in series else None for name in names]
        if any(each is not None and len(each) != len(own) for each in columns):
            raise ValueError(f"the marks of group {group} do not match its units' spikes")
        marks, stated, widths = columns
        labels = units[own] if stated is None else stated
        parts.append(Spikes.of(spikes.times[own], groups[own], marks, labels, widths))
    return Spikes.join(parts)
