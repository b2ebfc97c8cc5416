from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfilt

from placeloop.core.errors import InputError
from placeloop.core.messages import Block, Spikes
from placeloop.signal.settings import DetectionConfig
from placeloop.signal.spike_buffer import SpikeBuffer
from placeloop.signal.spike_detector import SpikeDetector

RATE = 30_000.0


def detect(data, cuts=(), **settings):
    detector, edges = SpikeDetector(DetectionConfig(**settings)), [0, *sorted(cuts), data.shape[1]]
    channels = tuple(range(len(data)))
    return Spikes.join(
        [
            detector.push(Block(a / RATE, RATE, channels, data[:, a:b].copy()))
            for a, b in pairwise(edges)
        ]
    )


@pytest.fixture(scope="module")
def signal(track):
    return track.signal.block(0, 60_000).data


def test_marks_equal_scipys_filter_at_the_trough(signal):
    filtered = sosfilt(
        butter(2, (300, 6000), "bandpass", fs=RATE, output="sos"), signal - signal[:, :1]
    )
    spikes = detect(signal, threshold_uv=60)
    assert len(spikes) > 100
    for time, group, mark in zip(spikes.times, spikes.groups, spikes.marks, strict=True):
        crossing = int(time * RATE) - 33
        window = filtered[4 * group : 4 * group + 4, crossing : crossing + 10]
        assert window[:, 0].min() < -60
        np.testing.assert_allclose(mark, -window[:, window.min(axis=0).argmin()], atol=0.05)


def test_clear_spikes_are_found_and_few_invented(track, signal):
    found, true = detect(signal), track.spikes.between(0.11, 1.99)
    found = found.between(0.111, 1.991)
    same = (np.abs(found.times[:, None] - 0.001 - true.times) < 0.0006) & (
        found.groups[:, None] == true.groups
    )
    assert same.any(axis=0)[true.marks.max(axis=1) > 80].mean() > 0.9
    assert same.any(axis=1).mean() > 0.93


@given(st.lists(st.integers(0, 12_000), max_size=12), st.booleans())
def test_cuts_change_nothing(signal, cuts, reference):
    whole, pieces = (
        detect(signal[:, :12_000], each, common_reference=reference) for each in ((), cuts)
    )
    np.testing.assert_array_equal(whole.times, pieces.times)
    np.testing.assert_array_equal(whole.marks, pieces.marks)


@pytest.mark.parametrize("reference", [False, True])
def test_a_group_gives_the_same_spikes_wherever_its_channels_lie(signal, reference):
    """Nine copies of a tetrode fill two bands and part of a third, in reverse."""
    data, settings = signal[:4, :12_000], {"reject_artefacts": False, "common_reference": reference}
    groups = [list(range(first, first + 4)) for first in range(32, -1, -4)]
    alone = detect(data, **settings)
    copies = detect(np.tile(data, (9, 1)), [7, 100, 5000], groups=groups, **settings)
    assert len(alone) > 5
    np.testing.assert_array_equal(copies.times, alone.times.repeat(9))
    np.testing.assert_array_equal(copies.groups, np.tile(np.arange(9), len(alone)))
    np.testing.assert_allclose(copies.marks, alone.marks.repeat(9, axis=0), atol=0.01)


def test_a_spike_depends_on_no_later_sample(signal):
    whole = detect(signal)
    last = int(whole.times[40] * RATE)
    early = detect(signal[:, : last + 1])
    np.testing.assert_array_equal(early.marks, whole.between(0, (last + 1) / RATE).marks)


def test_artefacts_are_rejected_or_referenced_away(signal):
    data = signal.copy()
    data[:, 30_000:30_006] -= 2000

    def count(**settings):
        return (detect(data, **settings).between(1.0, 1.0015).marks.max(axis=1) > 500).sum()

    assert count(reject_artefacts=False) == 4
    assert count() == count(reject_artefacts=False, common_reference=True) == 0


def test_groups_of_any_size_with_dead_channels(signal):
    data = signal.copy()
    data[5] *= 50
    spikes = detect(data, groups=[[0], [4, 5, 6]], dead_channels=[5], threshold_uv=50)
    single, triple = (spikes.marks[spikes.groups == group] for group in (0, 1))
    assert np.isnan(single[:, 1:]).all() and (single[:, 0] > 50).all()
    assert 20 < len(triple) < 300 and (triple[:, 1] == 0).all()
    with pytest.raises(InputError, match=r"channels \[16\]"):
        detect(signal, groups=[[16]])


def test_the_width_filter_drops_interneurons(track, signal):
    found = detect(signal)
    kept = SpikeBuffer(0.00035).add(found, 0)
    true = track.spikes.between(0.11, 1.99)
    narrow = (
        track.truth["spike_widths"][track.spikes.times.searchsorted(0.11) :][: len(true)] < 0.0003
    )
    survived = (np.abs(kept.times[:, None] - 0.001 - true.times) < 0.0005) & (
        kept.groups[:, None] == true.groups
    )
    large = true.marks.max(axis=1) > 80
    assert survived.any(axis=0)[narrow & large].mean() < 0.15
    assert survived.any(axis=0)[~narrow & large].mean() > 0.8


def test_non_finite_samples_do_not_poison_the_filter(signal):
    data = signal.copy()
    data[0, 9000:9100], data[5, 9000] = np.nan, np.inf
    clean, dirty = (detect(each, threshold_uv=50).between(0.5, 2) for each in (signal, data))
    np.testing.assert_allclose(dirty.marks, clean.marks, atol=0.01)
