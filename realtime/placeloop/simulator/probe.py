"""The simulated cells along a dense probe, in the place of tetrodes."""

import numpy as np
from msgspec import structs

from placeloop.core.messages import Array, Spikes

CHANNELS_A_TETRODE = 12  # the cells of one tetrode are spread along this many channels
_PITCH_UM = (32.0, 20.0)
_FOOTPRINT, _DECAY_UM = 12, 30.0


def probe_geometry(channels: int) -> Array:
    """Two columns, as on a Neuropixels probe."""
    rows, columns = np.divmod(np.arange(channels), 2)
    return np.column_stack([columns, rows]) * _PITCH_UM


def on_probe(spikes: Spikes, channels: int) -> tuple[Spikes, Array]:
    """The spikes with an amplitude for each nearby channel, and the first of those channels.

    A cell's pattern on its tetrode is its own, so that gives it a place.
    """
    sizes = spikes.marks.max(axis=1)
    pattern = spikes.marks.astype(float) / sizes[:, None]
    x = pattern[:, :2].sum(axis=1) * 3.3 % 1 * _PITCH_UM[0]
    row = (spikes.groups + pattern.sum(axis=1) * 3.3 % 1) * CHANNELS_A_TETRODE / 2
    firsts = (2 * np.rint(row).astype(np.int64) - _FOOTPRINT // 2).clip(0, channels - _FOOTPRINT)
    sites = probe_geometry(channels).astype(np.float32)[firsts[:, None] + np.arange(_FOOTPRINT)]
    squares = (sites[..., 0] - x[:, None]) ** 2 + (sites[..., 1] - row[:, None] * _PITCH_UM[1]) ** 2
    shares = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * _DECAY_UM**2))
    return structs.replace(spikes, marks=(sizes[:, None] * shares).astype(np.float32)), firsts
