"""Where to look for the f-waves' frequency in each 5 s block, and whether there are f-waves at all."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from avmpi.signals.atrial.harmonic import BLOCK, LOCAL_HZ, RATE_HZ, in_blocks
from avmpi.signals.traces import Floats

BAND_HZ = (3.3, 10.0)  # cycle lengths of 100-300 ms: fibrillation and flutter
STEP_HZ = 0.1
FREQUENCY_HZ = np.linspace(0, RATE_HZ / 2, round(RATE_HZ / 2 / STEP_HZ) + 1, dtype=np.float64)
NEIGHBOURS_SD = 1.5  # blocks
PEAK_SD_HZ = 0.3
FLANK_HZ = (1.2, 2.3)  # from a peak: where its feet are sought
LOWEST_BIN = 20  # 2 Hz: the filters leave too little below
MOST_SECOND = 8.0  # times the first harmonic's power
SIDE_HZ = (0.8, 2.0)  # from a peak: the bands whose powers show on which side the noise lies
SLOW_EXCESS = (1.0, 1.5)  # over this range the search moves from the peak to the centroid
CLEAR_PROMINENCE = (10.0, 15.0)  # and over this one back to the peak
FRAME = 32  # samples of one short-time spectrum


@dataclass(frozen=True, eq=False)
class Blocks:
    """A value for each block.

    `centre_hz` is the middle of the search for the local frequency.
    `prominence` is the spectral peak's power over that of its higher flank: near 1 for noise of any colour.
    `slow_noise`, one value for all, runs from 0 where noise is even around the peak to 1 where it lies below.
    """

    centre_hz: Floats
    prominence: Floats
    slow_noise: float


def survey_blocks(fwaves: Floats, power_gain: Floats | float = 1.0) -> Blocks:
    """`power_gain` is that of the filters which the f-waves have passed, at `FREQUENCY_HZ`."""
    blocks = in_blocks(fwaves)
    power = np.abs(fft.rfft(blocks * signal.windows.tukey(BLOCK, 0.2), round(RATE_HZ / STEP_HZ))) ** 2
    power /= power.sum(axis=1, keepdims=True) + 1e-300  # so that a loud artefact does not outvote its neighbours
    tilted = _smooth(_pooled(power) * FREQUENCY_HZ)  # noise falls with frequency; the tilt levels it

    band = np.flatnonzero((BAND_HZ[0] <= FREQUENCY_HZ) & (BAND_HZ[1] >= FREQUENCY_HZ))
    level = tilted / _smooth(np.broadcast_to(power_gain + 1e-3, FREQUENCY_HZ.shape))
    flank = np.arange(*(round(hz / STEP_HZ) for hz in FLANK_HZ))
    below, above = (level[:, np.maximum(band[:, None] + side, LOWEST_BIN)].min(axis=2) for side in (-flank, flank))
    ratio = (level[:, band] + 1e-300) / (np.maximum(below, above) + 1e-300)

    # Least squares picks the frequency whose two harmonics hold most power. Half the true frequency does as well,
    # with the peak as its second harmonic, so the second counts only as far as the first is itself a peak.
    first, second = tilted[:, band], tilted[:, 2 * band]
    best = (first + np.minimum(second, MOST_SECOND * first * np.maximum(1 - 2 / ratio, 0))).argmax(axis=1)
    evidence = _pooled(power.sum(axis=1))  # under 1 at the ends, where few blocks make a peak by chance
    prominence = 1 + (ratio[np.arange(len(best)), best] - 1) * evidence

    # A search centred on a weak peak strays into any slow noise below it, and gives too long a cycle. The method's
    # authors centre it on the spectral centroid, which lies higher. But muscle noise and strong harmonics raise the
    # centroid too far. So the search always covers the peak, and leaves it only if it is weak and has slow noise below.
    reach_hz = np.interp(prominence, CLEAR_PROMINENCE, (LOCAL_HZ[-1], 0))
    slow_noise = float(np.interp(_slow_excess(tilted / FREQUENCY_HZ.clip(STEP_HZ), band[best]), SLOW_EXCESS, (0, 1)))
    peak_hz = FREQUENCY_HZ[band[best]]
    return Blocks(_centroid_hz(blocks).clip(peak_hz, peak_hz + slow_noise * reach_hz), prominence, slow_noise)


def _slow_excess(power: Floats, peak: NDArray[np.intp]) -> float:
    """The power just below the blocks' peaks over that just above."""
    side = np.arange(*(round(hz / STEP_HZ) for hz in SIDE_HZ))
    below, above = (np.take_along_axis(power, peak[:, None] + steps, axis=1).sum(axis=1) for steps in (-side, side))
    return float(below.sum() / (above.sum() + 1e-300))


def _centroid_hz(blocks: Floats) -> Floats:
    """Each block's mean instantaneous frequency, as the first moment of its short-time spectra."""
    frames = sliding_window_view(signal.hilbert(blocks), FRAME, axis=1)[:, :: FRAME // 4]
    power = np.abs(fft.fft(frames * signal.windows.kaiser(FRAME, 20))) ** 2
    return ((power * fft.fftfreq(FRAME, 1 / RATE_HZ)).sum(axis=2) / (power.sum(axis=2) + 1e-300)).mean(axis=1)


def _pooled(rows: Floats) -> Floats:
    return ndimage.gaussian_filter1d(rows, NEIGHBOURS_SD, axis=0, mode="constant")


def _smooth(power: Floats) -> Floats:
    return ndimage.gaussian_filter1d(power, PEAK_SD_HZ / STEP_HZ, axis=-1)
