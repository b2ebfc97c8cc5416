"""Choosing a network's inputs: sorted units or, without a sorter, k-means clusters of marks."""

import warnings
from dataclasses import replace

import numpy as np
from msgspec import structs
from scipy import sparse
from scipy.cluster.vq import kmeans2

from placeloop.for_training import Array, LstmSettings, SpikeInputs, Spikes

_CLUSTERS = 12  # on each group
_SPIKES_A_CLUSTER = 50
_MAX_CLUSTERED = 20_000
_DRIFTS, _GROUP_GAIN_SD, _CHANNEL_GAIN_SD = 24, 0.1, 0.03


def choose_inputs(
    spikes: Spikes, seconds: float, config: LstmSettings, earlier: SpikeInputs | None
) -> SpikeInputs:
    """An `earlier` model's inputs keep their places, and any that it lacked follow them."""
    is_sorted = spikes.units >= 0
    use_units = config.inputs == "units" or (config.inputs == "auto" and is_sorted.any())
    inputs = earlier or SpikeInputs("units" if use_units else "marks", [], [], [])
    usable = spikes[is_sorted] if inputs.kind == "units" else spikes
    if not len(usable):
        raise ValueError(f"the training data has no {'sorted ' * (inputs.kind == 'units')}spikes")
    keys, random = inputs.keys_of(usable), np.random.default_rng(config.seed)
    names, centres = list(inputs.keys), list(inputs.centres)
    for key in map(tuple, np.unique(keys, axis=0).tolist()):
        if key not in inputs.keys:
            marks = usable.marks[(keys == key).all(axis=1)]
            found = [[]] if inputs.kind == "units" else _cluster(marks, key[1], random).tolist()
            names, centres = names + [key] * len(found), centres + found
    width = max(map(len, centres))
    inputs = SpikeInputs(
        inputs.kind, names, [each + [0.0] * (width - len(each)) for each in centres], []
    )
    counts = np.bincount(inputs.index(usable), minlength=len(inputs))
    return replace(inputs, rates_hz=(counts / seconds).tolist())


def drifts(inputs: SpikeInputs, spikes: Spikes, seed: int) -> list[sparse.csr_array]:
    """For some random changes of gain, the share of each input's spikes that each input gets."""
    if inputs.kind == "units":
        return []
    random = np.random.default_rng(seed)
    spikes = spikes[random.permutation(len(spikes))[: _SPIKES_A_CLUSTER * 4 * len(inputs)]]
    groups, before = np.unique(spikes.groups, return_inverse=True)[1], inputs.index(spikes)
    counts, found = np.bincount(before, minlength=len(inputs)), []
    for _ in range(_DRIFTS):
        logs = random.normal(0, _GROUP_GAIN_SD, (groups.max() + 1, 1))
        logs = logs + random.normal(0, _CHANNEL_GAIN_SD, (len(logs), spikes.marks.shape[1]))
        after = inputs.index(structs.replace(spikes, marks=spikes.marks * np.exp(logs)[groups]))
        moves = sparse.csr_array((1 / counts[before], (before, after)), (len(inputs),) * 2)
        found.append((moves + sparse.diags_array(1.0 * (counts == 0))).astype(np.float32))
    return found


def _cluster(marks: Array, channels: int, random: np.random.Generator) -> Array:
    marks = np.nan_to_num(random.permutation(marks)[:_MAX_CLUSTERED]).astype(float)
    count = min(_CLUSTERS, len(marks) // _SPIKES_A_CLUSTER, len(np.unique(marks, axis=0)))
    if count < 2 or not channels:
        return marks.mean(axis=0, keepdims=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster is only an idle input
        return kmeans2(marks, count, iter=20, minit="++", seed=random)[0]
