"""What the readers share: choosing a stream, and making spikes of stored waveforms."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from placeloop.core.compiled import strict_kernel
from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Spikes
from placeloop.signal.electrodes import group_of, measure_waveform

_SPIKES_AT_ONCE = 8192


def choose_stream(path: Path, names: Collection[str], wanted: str | None) -> str:
    """The one that is called `wanted`, or whose name holds it; or else the only one."""
    text = (wanted or "").casefold()
    found = [name for name in names if name.casefold() == text] or [
        name for name in names if text in name.casefold()
    ]
    if len(found) != 1:
        cause = f'has no single stream "{wanted}"' if wanted else "has several streams"
        listing = "".join(f"\n  {name}" for name in names)
        raise InputError(f"{path}: {cause}; choose one with --stream:{listing}")
    return found[0]


def choose_folder(path: Path, folders: Sequence[Path]) -> Path:
    if len(folders) > 1:
        listing = "".join(f"\n  {folder}" for folder in folders)
        raise InputError(f"{path}: holds several recordings; give one of these:{listing}")
    return folders[0]


@dataclass(frozen=True)
class StoredSpikes:
    """One file's spikes. `waveforms(rows)` gives (spikes, channels, samples) in µV.

    Spike i is from the electrode `names[electrodes[i]]`. Open Ephys' unit 0 is unsorted.
    """

    names: Sequence[str]
    electrodes: Array
    times: Array
    sorted_ids: Array
    waveforms: Callable[[slice], Array]
    rate: float


def spike_fields(files: Sequence[StoredSpikes]) -> dict[str, Any]:
    """The fields of a Recording. Waveforms are measured as they are live, and left on disk."""
    batches, places = [], [np.zeros((0, 2), np.int64)]
    for number, file in enumerate(files):
        groups = np.array([group_of(name) for name in file.names])[file.electrodes]
        for first in range(0, len(file.times), _SPIKES_AT_ONCE):
            rows = slice(first, min(first + _SPIKES_AT_ONCE, len(file.times)))
            waveforms = np.ascontiguousarray(file.waveforms(rows), np.float32)
            marks, widths = np.empty(waveforms.shape[:2], np.float32), np.empty(len(waveforms))
            _measure_all(waveforms, marks, widths)
            units = file.sorted_ids[rows].astype(np.int64) - 1
            batches.append(
                Spikes.of(file.times[rows], groups[rows], marks, units, widths / file.rate)
            )
        places.append(np.column_stack([np.full(len(groups), number), np.arange(len(groups))]))
    spikes = Spikes.join(batches)
    order = np.lexsort((spikes.groups, spikes.times))
    ordered = np.concatenate(places)[order]

    def waveform(index: int) -> Array:
        number, row = ordered[index].tolist()
        return files[number].waveforms(slice(row, row + 1))[0]

    names = {group_of(name): name for file in files for name in file.names}
    return {"spikes": spikes[order], "waveform": waveform, "electrodes": names}


@strict_kernel
def _measure_all(waveforms: Array, marks: Array, widths: Array) -> None:
    for row in range(len(waveforms)):
        widths[row] = measure_waveform(waveforms[row], marks[row])
