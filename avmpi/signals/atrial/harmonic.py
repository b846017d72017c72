"""The harmonic f-wave model of Henriksson et al. (IEEE TBME 65(11), 2018), and its quality index."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from avmpi.signals.traces import Floats

RATE_HZ = 50.0
BLOCK = 250  # 5 s
WINDOW = 25  # 0.5 s
LOCAL_STEP_HZ = 0.25
LOCAL_HZ = np.arange(-6, 7) * LOCAL_STEP_HZ  # within 1.5 Hz of the block's frequency
AMPLITUDE_SD = 8.0  # samples over which the first harmonic's amplitude is smoothed

Complexes = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class HarmonicFit:
    """A value for each sample of the f-waves."""

    fwaves: Floats
    model: Floats
    frequency_hz: Floats

    def per_interval(self, first: NDArray[np.intp], last: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
        """The cycle length's mean and sd in ms, and the quality index, over samples `first` to `last` inclusive."""
        mean_ms, sd_ms = interval_moments(1000 / self.frequency_hz, first, last)
        residual = interval_moments(self.fwaves - self.model, first, last)[1]
        whole = interval_moments(self.fwaves, first, last)[1]
        return mean_ms, sd_ms, 1 - residual / np.where(whole > 0, whole, np.nan)


def interval_moments(values: NDArray, first: NDArray[np.intp], last: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """Mean and sample sd over each inclusive range."""
    count = last - first + 1
    total, squares = (np.concatenate([[0.0], np.cumsum(values**power)]) for power in (1, 2))
    mean = (total[last + 1] - total[first]) / count
    scatter = np.maximum(squares[last + 1] - squares[first] - count * mean**2, 0)
    return mean, np.sqrt(scatter / np.maximum(count - 1, 1))


def in_blocks(fwaves: Floats) -> Floats:
    """A row for each 5 s, the last one filled by mirroring."""
    return np.pad(fwaves, (0, -len(fwaves) % BLOCK), mode="reflect").reshape(-1, BLOCK)


def fit_harmonics(fwaves: Floats, block_hz: Floats, slow_noise: float) -> HarmonicFit:
    """Fit a fundamental, within 1.5 Hz of each block's, and its second harmonic to f-waves sampled at 50 Hz."""
    size = len(fwaves)
    padded = in_blocks(fwaves).ravel()
    analytic = signal.hilbert(padded)
    windows = sliding_window_view(analytic, WINDOW)
    centre = np.arange(len(windows)) + WINDOW // 2
    local_hz = _local_frequency(_levelled(analytic, np.median(block_hz), slow_noise), block_hz)[centre]

    turn = np.exp(2j * np.pi / RATE_HZ * local_hz[:, None] * np.arange(WINDOW))
    first, second = (_overlap_mean(_unit_wave(windows, wave)) for wave in (turn, turn * turn))
    model = first * _ratio(*(ndimage.gaussian_filter1d(first * other, AMPLITUDE_SD) for other in (padded, first)))
    gain = _ratio(*((second * other).reshape(-1, BLOCK).sum(axis=1) for other in (padded - model, second)))
    model += second * np.repeat(gain, BLOCK)
    frequency_hz = _overlap_mean(np.broadcast_to(local_hz[:, None], windows.shape))
    return HarmonicFit(fwaves, model[:size], frequency_hz[:size])


def _levelled(analytic: Complexes, centre_hz: float, slow_noise: float) -> Complexes:
    """Least squares assumes white noise, and slow noise would pull the fit down. Tilt it level, by 0 to 1."""
    frequency_hz = np.abs(fft.fftfreq(len(analytic), 1 / RATE_HZ))
    return fft.ifft(fft.fft(analytic) * np.minimum(frequency_hz, centre_hz + LOCAL_HZ[-1]) ** slow_noise)


def _local_frequency(analytic: Complexes, block_hz: Floats) -> Floats:
    """The least-squares frequency of the window centred on each sample."""
    reach = BLOCK + WINDOW - 1
    blocks = sliding_window_view(np.pad(analytic, WINDOW // 2), reach)[::BLOCK, None, :]
    angle = -2j * np.pi / RATE_HZ * np.arange(reach)
    turn = np.exp(block_hz[:, None, None] * angle) * np.exp(LOCAL_HZ[:, None] * angle)
    first, second, overlap = (_window_sums(wave) for wave in (blocks * turn, blocks * turn * turn, turn))
    explained = WINDOW * (np.abs(first) ** 2 + np.abs(second) ** 2) - 2 * (first * overlap * second.conj()).real
    explained /= WINDOW**2 - np.abs(overlap) ** 2

    # A parabola through the best three frequencies places the peak between them.
    best = explained.argmax(axis=1)
    middle = best.clip(1, len(LOCAL_HZ) - 2)
    low, mid, high = (np.take_along_axis(explained, middle[:, None] + step, axis=1)[:, 0] for step in (-1, 0, 1))
    bend = 2 * mid - low - high
    steps = np.where(bend > 0, _ratio(high - low, 2 * bend), best - middle).clip(-1, 1)
    return (block_hz[:, None] + LOCAL_HZ[middle] + steps * LOCAL_STEP_HZ).ravel()


def _window_sums(values: Complexes) -> Complexes:
    total = np.cumsum(values, axis=-1)
    sums = total[..., WINDOW - 1 :].copy()
    sums[..., 1:] -= total[..., :-WINDOW]
    return sums


def _unit_wave(windows: Complexes, wave: Complexes) -> Floats:
    """In each window, the cosine of unit amplitude that is in phase with the signal."""
    phase = np.angle(np.einsum("ij,ij->i", windows, wave.conj()))
    return (wave * np.exp(1j * phase)[:, None]).real


def _overlap_mean(windows: Floats) -> Floats:
    """At each sample, the mean of what the windows that cover it hold there."""
    total = np.zeros(len(windows) + WINDOW - 1)
    for offset in range(WINDOW):
        total[offset : offset + len(windows)] += windows[:, offset]
    return total / np.convolve(np.ones(len(windows)), np.ones(WINDOW))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
