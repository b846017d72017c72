"""From a cancelled ECG to f-waves: bridge what the average beat could not explain."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from avmpi.signals.atrial.harmonic import RATE_HZ
from avmpi.signals.atrial.qrst import HIGH_PASS_HZ
from avmpi.signals.atrial.traces import Trace, filtered, high_pass_gain, take, widened
from avmpi.signals.traces import Flags, Floats

BAND_HZ = (2.5, 20.0)
ORDER_OF_BAND = 3
ORDER = 16  # of the autoregressive model: 320 ms, a whole cycle of the slowest flutter
BEAT_REACH = np.arange(-6, 22)  # samples around a beat in which it can leave residue
RESIDUE_POWER = 2.0  # times the f-waves' own: more than this at one place in the beats is ventricular
ARTEFACT_POWER = 8.0  # and more than this anywhere is an artefact
DISTRUST = 4.0  # residue is smooth, so its samples hold less news than as many of white noise
UNKNOWN = 1e4  # the noise of a missing sample
LEVEL_MS = 15_000.0
MEDIAN_SQUARE = 0.455  # of a standard normal value


def isolate_fwaves(cancelled: Trace, beat_ms: Floats, shape: NDArray[np.integer]) -> Trace:
    """F-waves at 50 Hz. Each sample is trusted as far as its power is that of the f-waves around it."""
    step = round(cancelled.rate_hz / RATE_HZ)
    missing = widened(cancelled.missing, step // 2)[::step]
    known = np.where(cancelled.missing, 0, cancelled.samples_mv)
    samples = filtered(known, cancelled.rate_hz, "bandpass", BAND_HZ, order=ORDER_OF_BAND)[::step]
    trace = Trace(cancelled.start_ms, RATE_HZ, samples, missing)
    level = np.median(samples[~missing] ** 2) if (~missing).sum() > 4 * ORDER else 0.0
    if level < 1e-20:
        return Trace(trace.start_ms, RATE_HZ, np.zeros(len(samples)), np.ones(len(samples), dtype=bool))

    # The level follows the lead's amplitude, which posture or a loose electrode can change at a stroke.
    local = ndimage.median_filter(np.where(missing, level, samples**2), trace.count(LEVEL_MS))
    scale = np.sqrt(np.maximum(local, level / 100) / MEDIAN_SQUARE)
    power = (samples / scale) ** 2
    artefact = np.maximum(ndimage.uniform_filter1d(power, 5) - ARTEFACT_POWER, 0)
    excess = np.maximum(_beat_locked_excess(power, missing, trace.index(beat_ms), shape), artefact)
    noise = np.where(missing, UNKNOWN, DISTRUST * excess)
    return Trace(trace.start_ms, RATE_HZ, scale * _most_likely(samples / scale, noise), missing | (artefact > 0))


def power_response(frequency_hz: Floats) -> Floats:
    """The power gain of all filters between the ECG and its f-waves, below the upper edge of the band."""
    return (
        high_pass_gain(frequency_hz, HIGH_PASS_HZ, 2) * high_pass_gain(frequency_hz, BAND_HZ[0], ORDER_OF_BAND)
    ) ** 2


def _beat_locked_excess(power: Floats, missing: Flags, beats: NDArray[np.intp], shape: NDArray[np.integer]) -> Floats:
    excess = np.zeros(len(power))
    for label in np.unique(shape):
        at = beats[shape == label, None] + BEAT_REACH
        seen = take(~missing, at)
        typical = (take(np.minimum(power, 50), at) * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        extra = np.maximum(ndimage.uniform_filter1d(typical, 3) - RESIDUE_POWER, 0)
        np.maximum.at(excess, at.clip(0, len(power) - 1).ravel(), (extra * seen).ravel())
    return excess


def _most_likely(samples: Floats, noise: Floats) -> Floats:
    """The autoregressive signal most likely to lie under the samples, given each one's variance of noise."""
    trust = 1 / (noise + 1e-3)
    estimate = samples / (1 + noise)
    for _ in range(2):  # the second model is learnt from the bridged signal
        lags = np.array([(estimate[lag:] * estimate[: len(samples) - lag]).mean() for lag in range(ORDER + 1)])
        lags *= 1 - np.arange(ORDER + 1) / len(samples)
        lags[0] *= 1.01
        whitener = np.concatenate([[1], -linalg.solve_toeplitz(lags[:-1], lags[1:])])
        precision = np.correlate(whitener, whitener, "full")[ORDER:] / (whitener * lags).sum()
        bands = np.repeat(precision[:, None], len(samples), axis=1)
        bands[0] += trust
        estimate = linalg.solveh_banded(bands, trust * samples, lower=True, check_finite=False)
    return estimate
