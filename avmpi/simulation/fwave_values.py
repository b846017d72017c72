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
    intervals = np.split(cycle_ms, np.searchsorted(time_ms, beat_ms))[1:-1]
    means, sds = (
        [np.nan, *(statistic(each) if len(each) else np.nan for each in intervals)] for statistic in (np.mean, np.std)
    )
    return np.array(means), np.array(sds)
