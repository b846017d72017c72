"""A library of nodes that beat like AF, each with the rhythm that it makes. The filter's particles start from these.

The library depends on no recording and no seed: its nodes come with the weights, and its atria are the population's.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from avmpi.estimates import known_mean
from avmpi.inference.free_running import typical_beat
from avmpi.inference.learning.networks import learned_weights
from avmpi.model.atrial_walk import SHORTEST_MS, atria_from_fwaves
from avmpi.model.kernels.drift import draw_theta
from avmpi.model.kernels.forward import LONGEST_STEP_MS, Population
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particles import as_blocks, as_rows
from avmpi.model.purposes import Purpose
from avmpi.simd.streams import stream, uniforms

_ATRIA = atria_from_fwaves(math.nan, math.nan, math.nan, 4.0)
_CYCLES_PER_MEAN = 5  # the filter draws a new mean for each beat
STATES = 8  # of each centre. With one, every particle that took the centre would foresee much the same beat
_INTERVALS = 300
_AT_A_TIME = 4096
_PRIOR_EVERY = 8  # centres; those come from the whole prior, for rhythms that are not like AF
MOST_CENTRES = 16384

# A rhythm is a histogram of intervals.
_RR_BINS, _RR_BIN_MS = 128, 25.0
_BLUR_BINS = 1.0
_FLAT_SHARE = 0.01  # for intervals that a node's short run happened not to make


@dataclass(frozen=True, eq=False)
class Library:
    """`parents[centre]` has it as a parent's row, theta first, at each of several of its own beats.

    `phi[centre]` are its mean properties. `log_fit[bin]` is the log of the density that each centre gives a beat in
    that bin, over a flat one.
    """

    parents: NDArray[np.int32]
    phi: NDArray[np.float32]
    log_fit: NDArray[np.float32]

    @functools.cached_property
    def theta(self) -> NDArray[np.float32]:
        """A row for each centre."""
        return np.ascontiguousarray(self.parents[:, 0, :PARAMETER_COUNT]).view(np.float32)


def library_size(particles: int) -> int:
    """As many centres as the particles can use, so that a small run stays cheap."""
    return min(2 ** math.ceil(math.log2(4 * particles)), MOST_CENTRES)


def rhythm_bin(rr_ms: float) -> int:
    """The row of `Library.log_fit` for an interval."""
    return min(int(rr_ms / _RR_BIN_MS), _RR_BINS - 1)


def _log_fits(rr_ms: NDArray[np.float64]) -> NDArray[np.float32]:
    """By bin and centre, from a row of intervals for each centre."""
    centre, beat = np.nonzero(rr_ms > 0)
    cells = (rr_ms[centre, beat] / _RR_BIN_MS).astype(np.intp) * len(rr_ms) + centre
    counts = np.bincount(cells, minlength=_RR_BINS * len(rr_ms)).reshape(_RR_BINS, -1).astype(np.float32)
    blurred = gaussian_filter1d(counts, _BLUR_BINS, axis=0, mode="constant")
    density = blurred * _RR_BINS / np.maximum(blurred.sum(axis=0), 1)
    return np.log((1 - _FLAT_SHARE) * density + _FLAT_SHARE)


def population_series(span_ms: float) -> NDArray[np.float64]:
    """Atrial times whose mean interval keeps changing, as in the ECG filter without f-waves."""
    radius, turn = uniforms(stream(0, Purpose.ATRIA, 0), 0, int(span_ms / 100), 0).T
    noise = np.sqrt(-2 * np.log1p(-radius)) * np.exp(2j * np.pi * turn)
    intervals_ms = _ATRIA.mean_ms + _ATRIA.mean_sd_ms * np.repeat(noise.real, _CYCLES_PER_MEAN)[: len(noise)]
    times_ms = np.cumsum(np.maximum(intervals_ms + _ATRIA.interval_sd_ms * noise.imag, SHORTEST_MS))
    return times_ms[times_ms < span_ms]


@functools.lru_cache(maxsize=2)
def library(size: int, coupling_ms: float, draws_atria: bool) -> Library:
    """Up to `size` centres, a multiple of 16: for the ECG filter if it `draws_atria`, or else for the EGM's."""
    atrial_ms, parents, levels, fits = population_series(_INTERVALS * LONGEST_STEP_MS), [], [], []
    for first in range(0, size, _AT_A_TIME):
        index = np.arange(first, min(first + _AT_A_TIME, size), dtype=np.uint32)
        theta = as_rows(draw_theta(stream(0, Purpose.CENTRES, 0), index, np.zeros(len(index), np.int32)), len(index))
        like_af = index % _PRIOR_EVERY != 0
        theta[like_af] = learned_weights()["centres"][index[like_af]]
        blocks, beats, rows, phis = as_blocks(theta), np.ones(len(index), bool), [], []
        for state in range(STATES):
            stretch_ms = atrial_ms - 9000 * state
            atria = _ATRIA if draws_atria else stretch_ms[(stretch_ms >= 0) & (stretch_ms < 9000)] - 2000
            beat, row, phi = typical_beat(blocks, stream(first + state, Purpose.ATRIA, 0), atria, coupling_ms)
            beats &= beat
            rows.append(row)
            phis.append(phi)
        population = Population(atrial_ms, np.zeros(len(index)), coupling_ms)
        fits.append(_log_fits(population.intervals_ms(theta, _INTERVALS)[beats]))
        levels.append(known_mean(np.array(phis))[beats])
        parents.append(np.stack(rows, axis=1)[beats])
    return Library(np.concatenate(parents), np.concatenate(levels), np.concatenate(fits, axis=1))
