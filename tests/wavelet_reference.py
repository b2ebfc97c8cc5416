"""The offline wavelet transform, which sees the future, framed as the bank frames its own."""

import numpy as np
import pywt
from scipy.signal import fftconvolve

from placeloop.core.messages import Block
from placeloop.signal.wavelets import WAVELET, WaveletBank, scale_of


def offline_power(samples, frequency_hz, rate_hz):
    """|W|², and by how many samples it is late."""
    scale = scale_of(frequency_hz, rate_hz)
    if scale > 16:
        # PyWavelets differentiates an integrated wavelet, which shifts it by half a sample.
        transform = pywt.cwt(samples, [scale], WAVELET, method="fft", precision=20)[0][0]
        return np.abs(transform) ** 2, 0.5
    v = np.arange(-np.ceil(8 * scale), np.ceil(8 * scale) + 1) / scale
    wavelet = np.exp(6j * v - v**2 / 2) / np.sqrt(2 * np.pi * scale)
    return np.abs(fftconvolve(samples, wavelet, "same")) ** 2, 0.0


def agreement(samples, rate_hz):
    """Each band's frequency, delay, correlation with the offline transform, and ratio of means."""
    bank = WaveletBank(rate_hz, [0])
    frames = bank.push(Block(0.0, rate_hz, (0,), samples[None].astype(np.float32)))
    frames = [each for each in frames if 4 < each.time < len(samples) / rate_hz - 2]
    times, live = np.array([each.time for each in frames]), np.array([e.power[0] for e in frames])
    for band, (frequency, delay) in enumerate(zip(bank.frequencies_hz, bank.delays_s, strict=True)):
        power, late = offline_power(samples.astype(float), frequency, rate_hz)
        sums, ends = np.append(0, power.cumsum()), (times - delay) * rate_hz + late
        length, grid = bank.step_s * rate_hz, np.arange(len(sums))
        offline = (np.interp(ends, grid, sums) - np.interp(ends - length, grid, sums)) / length
        correlation = np.corrcoef(live[:, band], offline)[0, 1]
        yield frequency, delay, correlation, live[:, band].mean() / offline.mean()
