"""What f-waves would show of a known atrial series."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

_STEP_MS = 20.0
_BLUR_MS = 200.0  # the sd of the harmonic fit's overlapping half-second windows

Array = NDArray[np.float64]


def fwave_values(atrial_ms: Array, beat_ms: Array, from_ms: float, to_ms: float) -> tuple[Array, Array]:
    """Mean and sd of the blurred cycle length in the interval that ends at each beat; NaN at the first."""
    time_ms = np.arange(from_ms, to_ms + _STEP_MS, _STEP_MS)
    cycle = np.clip(np.searchsorted(atrial_ms, time_ms) - 1, 0, len(atrial_ms) - 2)
    cycle_ms = 1 / gaussian_filter1d(1 / (atrial_ms[cycle + 1] - atrial_ms[cycle]), _BLUR_MS / _STEP_MS)
    edges = np.searchsorted(time_ms, beat_ms)
    counts = np.where(edges[1:] > edges[:-1], np.diff(edges), np.nan)
    interval = np.repeat(np.arange(len(counts)), np.diff(edges))
    within_ms = cycle_ms[edges[0] : edges[-1]]
    mean_ms = np.bincount(interval, within_ms, len(counts)) / counts
    sd_ms = np.sqrt(np.bincount(interval, np.square(within_ms - mean_ms[interval]), len(counts)) / counts)
    return np.r_[np.nan, mean_ms], np.r_[np.nan, sd_ms]
