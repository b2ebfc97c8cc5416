from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from placeloop.core.messages import Block
from placeloop.recordings.opening import open_recording
from placeloop.signal.wavelets import WaveletBank, band_frequencies
from tests.wavelet_reference import agreement

NOISE = np.random.default_rng(0).normal(0, 30, (3, 9000)).astype(np.float32)


def frames(data, rate, cuts=()):
    bank, edges = WaveletBank(rate, [0, 1, 2]), [0, *sorted(cuts), data.shape[1]]
    pieces = [Block(a / rate, rate, (0, 1, 2), data[:, a:b]) for a, b in pairwise(edges)]
    return np.array([frame.power for piece in pieces for frame in bank.push(piece)])


def test_the_bands_follow_the_rate():
    assert band_frequencies(30_000)[[0, -1]] == pytest.approx([15_000, 2.59], abs=0.01)
    assert [len(band_frequencies(rate)) for rate in (30_000, 1500, 20)] == [26, 18, 5]


@pytest.mark.parametrize("kind", ["simulated", "real"])
def test_each_band_matches_the_offline_transform_after_its_delay(request, kind):
    if kind == "real":
        signal, seconds = (
            open_recording(request.getfixturevalue("data") / "recordings/ca1-lfp.npz").signal,
            60,
        )
    else:
        signal, seconds = request.getfixturevalue("track").signal, 14
    samples = signal.block(0, round(seconds * signal.rate)).data[0]
    for _, _, correlation, ratio in agreement(samples, signal.rate):
        assert correlation > 0.99 and ratio == pytest.approx(1, abs=0.05)


@given(st.sampled_from([20.0, 1500.0, 30_000.0]), st.sets(st.integers(1, 8999), max_size=6))
def test_blocks_leave_no_trace(rate, cuts):
    data = NOISE[:, : 9000 if rate > 100 else 300]
    cuts = {cut % (data.shape[1] - 1) + 1 for cut in cuts}
    np.testing.assert_array_equal(frames(data, rate, cuts), frames(data, rate))


def test_it_is_causal_and_survives_bad_samples():
    changed = NOISE.copy()
    changed[:, 4800:] *= 2
    changed[0, 5000:5100] = np.nan, np.inf, *[1e30] * 98
    after, before = frames(changed, 30_000.0), frames(NOISE, 30_000.0)
    np.testing.assert_array_equal(after[:5], before[:5])
    assert np.isfinite(after).all() and (after[5, :, 0] > 2 * before[5, :, 0]).all()
