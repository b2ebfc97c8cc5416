"""A probe's geometry, from a probeinterface file."""

import json
from pathlib import Path

import numpy as np

from placeloop.core.text_files import read_text

_MAX_BYTES = 20_000_000
_MALFORMED = (ValueError, LookupError, TypeError, AssertionError, AttributeError, RecursionError)
_MICROMETRES = {"um": 1.0, "mm": 1e3, "m": 1e6}


def read_probe(path: Path) -> list[list[float]]:
    """Each channel's x and y in µm, by the file's wiring or else in the order of its contacts."""
    from probeinterface import Probe

    text = read_text(path, _MAX_BYTES)
    try:
        probes = [Probe.from_dict(each) for each in json.loads(text)["probes"]]
        places = np.vstack(
            [each.contact_positions[:, :2] * _MICROMETRES[each.si_units] for each in probes]
        )
        if all(each.device_channel_indices is None for each in probes):
            return places.tolist()
        wiring = np.concatenate([each.device_channel_indices for each in probes])
    except _MALFORMED as error:
        raise ValueError(
            f"{path}: not a probeinterface file ({error!r}); write it again"
        ) from error
    wired = wiring >= 0
    if sorted(wiring[wired]) != list(range(wired.sum())):
        raise ValueError(f"{path}: its channels must be numbered from 0 without a break; wire them")
    return places[wired][wiring[wired].argsort()].tolist()
