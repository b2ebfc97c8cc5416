"""A recording's LFP features and spiking targets, window by window, from the live stages."""

from dataclasses import dataclass, field

import numpy as np

from placeloop.for_training import (
    STEPS,
    Array,
    Config,
    EsaWindows,
    FeatureConfig,
    InputError,
    LfpWindows,
    Recording,
)

CUTOFFS_HZ = (100.0, 300.0)
BLOCKS = 5
_GAP_S, _LEAST_WINDOWS = 1.0, 40


@dataclass(frozen=True)
class Target:
    """`values` are (windows, outputs). `channels` are the signal's rows at which each lies."""

    names: list[str]
    values: Array
    channels: list[list[int]] = field(default_factory=list)


@dataclass(frozen=True)
class Dataset:
    """`lfp` is (windows, channels, features) by cut-off. The three sets are rows of windows."""

    times: Array
    lfp: dict[float, Array]
    targets: dict[str, Target]
    training: Array
    validation: Array
    test: Array


def make_dataset(
    recording: Recording, config: Config, settings: FeatureConfig, fold: int
) -> Dataset:
    """Block `fold` of five is the test set, and the last eighth of the rest is for validation."""
    signal = recording.need_signal()
    cutoffs = {settings.cutoff_hz, *(hz for hz in CUTOFFS_HZ if hz < 0.45 * signal.rate)}
    stages: dict[float | str, LfpWindows | EsaWindows] = {
        hz: LfpWindows(settings.model_copy(update={"cutoff_hz": hz})) for hz in sorted(cutoffs)
    }
    if signal.is_wide_band:
        stages["esa"] = EsaWindows(settings)
    found: dict[float | str, dict[float, Array]] = {key: {} for key in stages}
    for block in signal.blocks():
        for key, stage in stages.items():
            found[key].update((time, each.astype(np.float32)) for time, each in stage.push(block))
    times = np.array(list(found[settings.cutoff_hz]))
    values = {key: np.array(list(each.values())) for key, each in found.items()}
    sets = _split(recording, times, fold)
    targets = _spike_targets(recording, config, settings, times)
    if "esa" in values:
        names, rows = [f"channel {each}" for each in signal.channels], range(len(signal.channels))
        targets = {"esa": Target(names, values["esa"], [[row] for row in rows]), **targets}
    return Dataset(times, {hz: values[hz] for hz in sorted(cutoffs)}, targets, *sets)


def _split(recording: Recording, times: Array, fold: int) -> tuple[Array, Array, Array]:
    usable = np.arange(len(times)) >= STEPS - 1
    for gap in recording.gaps:
        usable &= (times < gap.time) | (times > gap.end + _GAP_S)
    blocks = np.array_split(np.flatnonzero(usable), BLOCKS)
    test, rest = blocks.pop(fold), np.concatenate(blocks)
    training, validation = np.split(rest, [len(rest) * 7 // 8])

    def apart(rows: Array, others: Array) -> Array:
        """Windows overlap, so those near another set are left out."""
        near = times[others].searchsorted(times[rows] + [[-_GAP_S], [_GAP_S]])
        return rows[near[0] == near[1]]

    sets = apart(apart(training, validation), test), apart(validation, test), test
    if min(map(len, sets)) < _LEAST_WINDOWS:
        raise InputError(f"{recording.path}: too short to train and test on; give 40 s or more.")
    return sets


def _spike_targets(
    recording: Recording, config: Config, settings: FeatureConfig, times: Array
) -> dict[str, Target]:
    """Rates in the same windows: of each group's spikes (MUA), and of each sorted unit (SUA)."""
    spikes, window_s, detection = recording.spikes, settings.window_ms / 1000, config.detection
    channels = recording.need_signal().channels

    def rows_of(group: int) -> list[int]:
        listed = dict(enumerate(detection.groups or ())).get(group, ())
        return [
            row
            for row, channel in enumerate(channels)
            if (channel in listed if detection.groups else channel // detection.group_size == group)
        ]

    def target(trains: dict[str, tuple[int, Array]]) -> Target:
        counts = [
            each.searchsorted(times) - each.searchsorted(times - window_s)
            for _, each in trains.values()
        ]
        rates = (np.transpose(counts) / window_s).astype(np.float32)
        return Target(list(trains), rates, [rows_of(group) for group, _ in trains.values()])

    groups, units = {}, {}
    for group in np.unique(spikes.groups).tolist():
        own = spikes[spikes.groups == group]
        groups[f"group {group}"] = group, own.times
        for unit in np.unique(own.units[own.units >= 0]).tolist():
            if (own.units == unit).sum() >= settings.min_unit_hz * (times[-1] - times[0]):
                units[f"group {group} unit {unit}"] = group, own.times[own.units == unit]
    return {name: target(trains) for name, trains in (("mua", groups), ("sua", units)) if trains}
