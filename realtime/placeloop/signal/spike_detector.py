"""Spikes from the wide-band signal."""

import math
from collections import deque
from collections.abc import Collection, Sequence

import numpy as np
from scipy.signal import butter
from scipy.spatial.distance import cdist

from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Block, Spikes
from placeloop.signal._spike_kernels import Layout, State, detect
from placeloop.signal.continuity import Continuity, rows_of
from placeloop.signal.guard import Health
from placeloop.signal.settings import MIN_RATE_HZ, DetectionConfig

_TROUGH_SEARCH_S = 0.0003
_PEAK_SEARCH_S = 0.0008
_COINCIDENCE_S = 0.0002
_NOISE_WARMUP_S = 0.1
_NOISE_MEMORY_S = 2.0
_FIRST_MEDIAN_UV = 10.0
_MARK_UV_PER_UM = 2.0  # so that one bandwidth serves place and size: 20 µV is 10 µm
_SECTION_UM = (200.0, 160.0)


class SpikeDetector:
    """Band-pass (Butterworth, two poles a side), then threshold each group's channels.

    A spike starts when any channel falls through its threshold: a fixed depth, or a multiple of
    σ = median(|x|) / 0.6745 (Quiroga et al. 2004) with the median tracked sample by sample. Its
    marks are the depths, in µV, of all the group's channels at the deepest trough.

    A spike is stamped when its waveform is complete, 1.1 ms after the crossing, so it depends
    on no later sample. Its group detects nothing else in that time, and for as long again
    nothing that is less than half as deep.

    On a probe, a spike counts only on the channel where it is deepest within `radius_um` and
    0.3 ms. Its marks are its x and y, its depth, and its mean depth on the neighbouring channels.
    Its group is the stretch of the probe that it lies on.

    An unwell channel is as a dead one for as long as its fault lasts.
    """

    _layout: Layout
    _state: State

    def __init__(self, config: DetectionConfig) -> None:
        self._config = config
        self._continuity = Continuity()
        self._unwell: Collection[int] = ()
        self._changes: deque[Health] = deque()

    def note(self, changes: Sequence[Health]) -> None:
        """Take changes in the channels' health, each of which waits for its sample."""
        self._changes.extend(changes)

    def push(self, block: Block) -> Spikes:
        clock = self._continuity
        if clock.restarts_at(block):
            self._start(block)
        layout = self._layout
        spacing = layout.trough_search + layout.peak_search
        most = (block.data.shape[1] // spacing + 1) * len(self._group_numbers)
        found = np.empty((most, 3), np.int64)
        marks = np.empty((most, self._largest_group), np.float32)
        count, done, length = 0, 0, block.data.shape[1]
        while done < length:
            while self._changes and clock.index(self._changes[0].time) <= clock.first + done:
                self._leave_out(self._changes.popleft().faults, clock.first + done)
            cut = clock.index(self._changes[0].time) - clock.first if self._changes else length
            data = np.ascontiguousarray(block.data[:, done:cut])
            count += detect(
                data, clock.first + done, layout, self._state, found[count:], marks[count:]
            )
            done = cut
        samples, groups, widths = found[:count].T
        return Spikes.of(
            times=clock.origin + (samples + 0.5) / clock.rate,  # mid-sample: never on a tick
            groups=self._group_numbers[groups],
            marks=marks[:count].copy(),
            widths=widths / clock.rate,
        )

    def retune(self, config: DetectionConfig) -> None:
        """Take up another threshold of the same kind."""
        self._config = config
        if self._continuity.rate:
            fixed = config.threshold_uv or 0.0
            self._layout = self._layout._replace(
                threshold_uv=fixed, threshold_sd=config.threshold_sd
            )
            self._state.depths[:] = -fixed

    def _leave_out(self, unwell: Collection[int], sample: int) -> None:
        self._unwell, alive = unwell, self._layout.alive
        alive[:] = np.isin(self._lanes, [*self._config.dead_channels, *unwell], invert=True)
        if sample < _NOISE_MEMORY_S * self._continuity.rate:
            # The noise is learnt fastest at first, so the fault is most of what is known.
            self._state.medians[alive == 0] = _FIRST_MEDIAN_UV

    def _groups(self, block: Block) -> dict[int, list[int]]:
        if self._config.positions_um:
            return {channel: [channel] for channel in block.channels}
        if self._config.groups is not None:
            return dict(enumerate(self._config.groups))
        groups: dict[int, list[int]] = {}
        for channel in block.channels:
            groups.setdefault(channel // self._config.group_size, []).append(channel)
        return groups

    def _start(self, block: Block) -> None:
        config, rate = self._config, block.rate
        low, high = config.band_hz[0], min(config.band_hz[1], 0.45 * rate)
        if rate < MIN_RATE_HZ or low >= high:
            raise InputError(
                f"spikes cannot be detected in a signal of {rate:g} Hz. Give wide-band data of "
                f'at least {MIN_RATE_HZ} Hz, or set spikes = "stream" under [source].'
            )
        groups = self._groups(block)
        self._lanes = lanes = [channel for group in groups.values() for channel in group]
        sizes = [len(group) for group in groups.values()]
        self._group_numbers: Array = np.array(list(groups), np.int64)
        self._largest_group = max(sizes)
        neighbours, places = np.zeros((len(lanes), 0), np.int64), np.zeros((len(lanes), 2))
        if config.positions_um:
            self._group_numbers, neighbours, places = _probe_layout(config, lanes)
            self._largest_group = 4
        working = sum(bool(set(group) - set(config.dead_channels)) for group in groups.values())
        # Two groups often fire together by chance, so an artefact needs at least three.
        artefact_groups = max(3, math.ceil(config.artefact_fraction * working))

        self._layout = layout = Layout(
            rows=rows_of(lanes, block, "detection"),
            alive=np.ones(len(lanes), np.float32),
            group_starts=np.cumsum([0, *sizes]),
            sections=butter(2, (low, high), "bandpass", fs=rate, output="sos").astype(np.float32),
            common_reference=config.common_reference,
            threshold_uv=config.threshold_uv or 0.0,
            threshold_sd=config.threshold_sd,
            noise_step=1 / (_NOISE_MEMORY_S * rate),
            warmup=0 if config.threshold_uv else round(_NOISE_WARMUP_S * rate),
            trough_search=round(_TROUGH_SEARCH_S * rate),
            peak_search=round(_PEAK_SEARCH_S * rate),
            coincidence=round(_COINCIDENCE_S * rate),
            artefact_groups=artefact_groups if config.reject_artefacts else len(groups) + 1,
            neighbours=neighbours,
            places=places,
        )
        span = 2 * layout.trough_search + layout.peak_search
        ring = 1 << (span + 1).bit_length()
        self._state = State(
            offsets=np.zeros(len(lanes), np.float32),
            held=np.zeros(len(lanes), np.float32),
            delays=np.zeros((len(layout.sections), 2, len(lanes)), np.float32),
            medians=np.full(len(lanes), _FIRST_MEDIAN_UV, np.float32),
            depths=np.full(len(lanes), -layout.threshold_uv, np.float32),
            history=np.zeros((ring, len(lanes)), np.float32),
            onsets=np.zeros(ring, np.int64),
            due=np.full(len(groups), -1, np.int64),
            latest=np.zeros((len(groups), 2)),
        )
        self._leave_out(self._unwell, 0)


def _probe_layout(config: DetectionConfig, channels: list[int]) -> tuple[Array, Array, Array]:
    """Each channel's group, its working neighbours with itself among them, and its place."""
    places = np.array(config.positions_um)
    if max(channels) >= len(places):
        raise InputError(
            f"the probe has {len(places)} channels, but the signal has channel {max(channels)}. "
            "Give the right probe under [detection]."
        )
    sections = np.unique((places - places.min(axis=0)) // _SECTION_UM, axis=0, return_inverse=True)[
        1
    ]
    places = places[channels]
    near = cdist(places, places) <= config.radius_um
    near &= np.isin(channels, config.dead_channels, invert=True)
    order = np.argsort(~near, axis=1, kind="stable")[:, : max(near.sum(axis=1).max(), 1)]
    neighbours = np.where(np.take_along_axis(near, order, axis=1), order, -1)
    return sections.ravel()[channels], np.ascontiguousarray(neighbours), places * _MARK_UV_PER_UM
