"""A stretch of ECG leads on one common grid, with what is missing or dead marked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from avmpi.recordings.recording import Lead

RATE_HZ = 250
STEP_MS = 1000 / RATE_HZ
FLAT_MS = 300  # a clipped QRS complex holds one value for less than this
COARSE_FLAT_MS = 1500  # for a lead so coarsely digitised that it often rests on one value
BRIDGED_MS = 10  # a hole this short cannot hide a beat
_READ_AHEAD = 2**19  # samples
_LONGEST_CYCLE = 1000  # of resampling, in a lead's samples. A stretch is read from the start of its first cycle

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Traces:
    """Leads by samples, at `RATE_HZ`. Dead samples are bridged by straight lines, so that filters do not ring."""

    start_ms: float
    mv: Floats
    dead: Flags

    def band(self, low_hz: float, high_hz: float) -> Floats:
        """Band-passed without delay."""
        sections = signal.butter(2, (low_hz, high_hz), "bandpass", fs=RATE_HZ, output="sos")
        return signal.sosfiltfilt(sections, self.mv, padtype="constant", padlen=min(RATE_HZ, self.mv.shape[1] - 1))


def samples(duration_ms: float) -> int:
    """A duration in steps of the common grid."""
    return round(duration_ms / STEP_MS)


def runs(flags: Flags) -> Indices:
    """The first index, and one past the last, of each run of True: shape (runs, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def windows(values: NDArray, centres: Indices, before: int, after: int) -> NDArray:
    """The samples around each centre, on a new last axis. The ends repeat their last value."""
    return values.take(centres[:, None] + np.arange(-before, after + 1), axis=-1, mode="clip")


class Stretches:
    """Gives a lead with one stretch in memory, which is all that it can read. So it can go to another process."""

    def __init__(self, lead: Lead, *, read_ahead: bool) -> None:
        """With `read_ahead`, stretches that follow each other share a few large reads."""
        self._lead, self._least = lead, _READ_AHEAD if read_ahead else 0
        self._first, self._values = 0, np.empty(0, np.float32)

    def __call__(self, start_ms: float, stop_ms: float) -> Lead:
        lead = self._lead
        first, stop = (round(ms * lead.rate_hz / 1000) for ms in (start_ms, stop_ms))
        first, stop = (min(max(at, 0), lead.sample_count) for at in (first - _LONGEST_CYCLE - 2, stop + 3))
        if not self._first <= first <= stop <= self._first + len(self._values):
            self._first, self._values = first, lead.read(first, min(max(stop, first + self._least), lead.sample_count))
        return replace(lead, read=partial(_read_held, first, _read_held(self._first, self._values, first, stop)))


def _read_held(origin: int, values: NDArray[np.float32], first: int, stop: int) -> NDArray[np.float32]:
    if not origin <= first <= stop <= origin + len(values):
        raise IndexError("these samples are not held")
    return values[first - origin : stop - origin]


def read_traces(leads: Sequence[Lead], start_ms: float, stop_ms: float) -> Traces:
    """The grid is fixed to the recording's start, so overlapping stretches share their samples."""
    grid_ms = STEP_MS * np.arange(math.ceil(start_ms / STEP_MS), math.ceil(stop_ms / STEP_MS), dtype=np.float64)
    values, dead = zip(*(_on_grid(lead, grid_ms) for lead in leads), strict=True)
    return Traces(float(grid_ms[0]), np.array(values), np.array(dead))


def _on_grid(lead: Lead, grid_ms: Floats) -> tuple[Floats, Flags]:
    ratio = Fraction(RATE_HZ / lead.rate_hz).limit_denominator(_LONGEST_CYCLE)
    per_ms = lead.rate_hz / 1000
    stop = min(math.ceil(grid_ms[-1] * per_ms) + 1, lead.sample_count)
    first = min(int(grid_ms[0] * per_ms) // ratio.denominator * ratio.denominator, stop)
    raw = lead.read(first, stop).astype(np.float64)

    missing = ~np.isfinite(raw)
    same = np.append(False, raw[1:] == raw[:-1])
    flat = _lasting(same, COARSE_FLAT_MS * per_ms)
    if (briefly_flat := _lasting(same, FLAT_MS * per_ms)).sum() - flat.sum() < 0.1 * len(raw):
        flat = briefly_flat
    dead = flat | _lasting(missing, BRIDGED_MS * per_ms)
    missing |= dead
    if np.count_nonzero(~missing) < 2:
        return np.zeros(len(grid_ms)), np.ones(len(grid_ms), bool)
    if missing.any():
        raw[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), raw[~missing])

    # A sharp filter, so that a large offset or wander leaves no ripple in the QRS band.
    resampled = signal.resample_poly(
        raw - raw.mean(), ratio.numerator, ratio.denominator, window=("kaiser", 9.0), padtype="edge"
    )
    position = grid_ms * per_ms - first
    values = np.interp(position * float(ratio), np.arange(len(resampled)), resampled)
    dead = dead.take(np.rint(position).astype(np.intp), mode="clip") | (position > len(raw))
    return values, ndimage.maximum_filter1d(dead, 5)


def _lasting(flags: Flags, longer_than: float) -> Flags:
    lasting, spans = np.zeros(len(flags), bool), runs(flags)
    for first, stop in spans[spans[:, 1] - spans[:, 0] > longer_than]:
        lasting[first:stop] = True
    return lasting
