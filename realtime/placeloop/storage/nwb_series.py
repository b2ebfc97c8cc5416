"""A run's spikes and posteriors in NWB. They may not fit in memory, so each is laid out empty, and
filled in once the file is open."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from hdmf.common import DynamicTable, VectorData, VectorIndex
from pynwb import H5DataIO, NWBFile, TimeSeries
from pynwb.misc import Units

from placeloop.core.messages import Array, Spikes, pad_marks
from placeloop.storage.run import Run

Filler = Callable[[], None]
_VALUES_AT_ONCE, _VALUES_IN_A_CHUNK = 1 << 21, 1 << 16


def add_posteriors(module: Any, run: Run, decoder: str) -> Filler:
    kept = run.posterior_times(decoder)
    if not len(kept):
        return lambda: None
    bins = run.posteriors(decoder, kept[:1])[1].shape[1]
    chunk = min(len(kept), max(_VALUES_IN_A_CHUNK // bins, 1)), bins
    data = _empty((len(kept), bins), "f4", chunks=chunk, compression="gzip", compression_opts=1)
    about = "The probability of each row of the table bins, for the estimates that the run kept."
    times = kept - run.lag_s(decoder)
    module.add(_series(f"posteriors_{decoder}", about, data, times, "probability"))

    def fill() -> None:
        rows = chunk[0] * (_VALUES_AT_ONCE // _VALUES_IN_A_CHUNK)
        for first in range(0, len(kept), rows):
            shares = run.posteriors(decoder, kept[first : first + rows])[1].astype(np.float32)
            data.dataset[first : first + rows] = shares / shares.sum(axis=1, keepdims=True)

    return fill


def add_spikes(file: NWBFile, run: Run) -> Filler:
    """Each group's unsorted spikes are one unit, numbered -1.

    Marks and widths are a series for each group, with another for the unit of each of their rows.
    """
    counts, channels, has_widths, resolution = Counter[tuple[int, int]](), 0, False, np.inf
    for batch in run.ordered_spikes():
        for group, own in _by_group(batch):
            units, sizes = np.unique(own.units, return_counts=True)
            counts.update({(group, u): n for u, n in np.column_stack([units, sizes]).tolist()})
        channels = max(channels, batch.marks.shape[1])
        has_widths |= bool(np.isfinite(batch.widths).any())
        steps = np.diff(batch.times)
        resolution = steps[steps > 0].min(initial=resolution)
    if not counts:
        return lambda: None
    keys, in_groups = sorted(counts), Counter[int]()
    for group, unit in keys:
        in_groups[group] += counts[group, unit]
    ends = np.cumsum([counts[key] for key in keys])
    times = _empty((int(ends[-1]),), "f8")
    file.units = _units(keys, times, ends, resolution)

    kinds: list[tuple[str, tuple[int, ...], str, str, float]] = [
        *[("marks", (channels,), "Each spike's amplitudes.", "volts", 1e-6)] * bool(channels),
        *[("widths", (), "Each spike's time from trough to peak.", "s", 1.0)] * has_widths,
    ]
    if kinds and any(unit >= 0 for _, unit in keys):
        kinds.append(("units", (), "Each spike's sorted unit, or -1.", "n.a.", 1.0))
    series: dict[tuple[int, str], tuple[H5DataIO, H5DataIO]] = {}
    if kinds:
        module = file.create_processing_module("ecephys", "Each spike's amplitudes and width.")
    for group, size in in_groups.items():
        for kind, row, about, unit_name, factor in kinds:
            dtype = "i8" if kind == "units" else "f4"
            series[group, kind] = pair = _empty((size, *row), dtype), _empty((size,), "f8")
            module.add(_series(f"{kind}_{group}", about, *pair, unit_name, factor))

    def fill() -> None:
        next_rows = {key: int(end) - counts[key] for key, end in zip(keys, ends, strict=True)}
        done = Counter[int]()
        for batch in run.ordered_spikes(most=counts.total()):
            for group, own in _by_group(batch):
                for unit in np.unique(own.units).tolist():
                    first, train = next_rows[group, unit], own.times[own.units == unit]
                    times.dataset[first : first + len(train)] = train
                    next_rows[group, unit] += len(train)
                rows = slice(done[group], done[group] + len(own))
                done[group] += len(own)
                marks = pad_marks(own.marks, channels)
                values = {"marks": marks, "widths": own.widths, "units": own.units}
                for kind, *_ in kinds:
                    data, stamps = series[group, kind]
                    data.dataset[rows], stamps.dataset[rows] = values[kind], own.times

    return fill


def _by_group(spikes: Spikes) -> Iterator[tuple[int, Spikes]]:
    spikes = spikes[spikes.groups.argsort(kind="stable")]
    groups, firsts = np.unique(spikes.groups, return_index=True)
    for group, first, last in zip(groups, firsts, [*firsts[1:], len(spikes)], strict=False):
        yield int(group), spikes[first:last]


def _units(keys: list[tuple[int, int]], times: H5DataIO, ends: Array, resolution: float) -> Units:
    groups, units = np.array(keys).T
    trains = VectorData(name="spike_times", description="In stream time.", data=times)
    columns = [
        VectorData(name="group_number", description="The electrode group, from 0.", data=groups),
        VectorData(name="sorted_unit", description="The unit within it, or -1.", data=units),
        trains,
        VectorIndex(name="spike_times_index", data=ends.astype(np.uint64), target=trains),
    ]
    return Units(
        name="units",
        description="The spikes that were decoded. Unit -1 is a group's unsorted spikes.",
        columns=columns,
        resolution=float(resolution) if np.isfinite(resolution) else np.nan,
    )


def _empty(shape: tuple[int, ...], dtype: str, **options: Any) -> H5DataIO:
    return H5DataIO(shape=shape, dtype=np.dtype(dtype), **options)


def _series(
    name: str, about: str, data: H5DataIO, times: Any, unit: str, conversion: float = 1.0
) -> TimeSeries | DynamicTable:
    """With fewer rows than columns it would be taken for transposed, and so becomes a table."""
    if data.shape[0] >= max(data.shape):
        facts = {"description": about, "unit": unit, "conversion": conversion}
        return TimeSeries(name=name, data=data, timestamps=times, **facts)
    columns = [
        VectorData(name="timestamps", description="In stream time.", data=times),
        VectorData(name="data", description=f"In units of {conversion:g} {unit}.", data=data),
    ]
    return DynamicTable(name=name, description=about, columns=columns)
