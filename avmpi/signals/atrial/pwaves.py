"""Evidence that the same wave comes before each QRS, as a P wave does and f-waves do not."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from avmpi.signals.atrial.traces import Trace, filtered, take
from avmpi.signals.traces import Flags, Floats

WINDOW_MS = (-300.0, -80.0)
LOW_PASS_HZ = 15.0
NEIGHBOURS = 5  # to either side
FEWEST_BEATS = 4


def p_wave_evidence(cancelled: Trace, beat_ms: Floats, eligible: Flags) -> Floats:
    """For each beat, the mean correlation between the pre-QRS windows of the eligible beats around it, from 0 to 1."""
    at = cancelled.index(beat_ms[:, None] + np.arange(*WINDOW_MS, 1000 / cancelled.rate_hz))
    smooth = filtered(cancelled.samples_mv, cancelled.rate_hz, "lowpass", LOW_PASS_HZ)
    windows = signal.detrend(take(smooth, at), axis=1)
    length = np.sqrt((windows**2).sum(axis=1))
    seen = eligible & take(~cancelled.missing, at).all(axis=1) & (length > 0)
    unit = windows * (seen / np.where(seen, length, 1))[:, None]

    total = _among_neighbours(unit)
    count = _among_neighbours(seen[:, None] * 1.0)[:, 0]
    correlation = ((total**2).sum(axis=1) - count) / np.maximum(count * (count - 1), 1)
    return np.where(count >= FEWEST_BEATS, correlation.clip(0, 1), np.nan)


def _among_neighbours(rows: Floats) -> Floats:
    padded = np.pad(rows, ((NEIGHBOURS, NEIGHBOURS), (0, 0)))
    return sliding_window_view(padded, 2 * NEIGHBOURS + 1, axis=0).sum(axis=-1)
