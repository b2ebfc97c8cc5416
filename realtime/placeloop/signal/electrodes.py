"""Open Ephys' electrodes and waveforms as groups and marks, the same on the wire and on disk."""

import re
import zlib

import numpy as np

from placeloop.core.compiled import strict_kernel
from placeloop.core.messages import Array

_DEFAULT_SAMPLES, _DEFAULT_TROUGH = 40, 9
_NAMED = 1 << 32
GROUPS_PER_STREAM = 1 << 40  # beyond any named electrode, so that streams share no group


def group_of(electrode: str) -> int:
    """ "Tetrode 1" is group 0, as the first four channels are. Other names get a fixed number."""
    if match := re.fullmatch(r"Tetrode (-?[0-9]{1,12})", electrode):
        return int(match[1]) - 1
    return _NAMED + zlib.crc32(electrode.encode())


def electrode_of(group: int) -> str:
    return f"Tetrode {group + 1}"


def is_electrode(channel_name: str) -> bool:
    return not re.search(r"(^|[^A-Za-z])(ADC|AUX|SYNC)", channel_name)


@strict_kernel
def measure_waveform(waveform: Array, mark: Array) -> float:
    """Fill `mark` with each channel's depth at the trough. Returns the width in samples.

    The width runs from the trough to the following peak, and is NaN for a peak-only spike.
    """
    channels, samples = waveform.shape
    # The Spike Detector's own trough is preferred: the lowest point may be a second spike.
    trough = _DEFAULT_TROUGH if samples == _DEFAULT_SAMPLES else np.argmin(waveform) % samples
    for channel in range(channels):
        depth = -waveform[channel, trough]
        mark[channel] = np.inf if np.isnan(depth) else depth  # NaN would read as padding
    deepest = np.argmin(waveform[:, trough])
    return float(np.argmax(waveform[deepest, trough:])) if samples > 1 else np.nan
