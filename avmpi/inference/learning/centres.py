"""A library of nodes that beat like AF, each with the rhythm that it makes. The filter's particles start from these.

The library depends on no recording and no seed: its nodes come with the weights, and its atria are the population's.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from avmpi.inference.learning.networks import learned_weights
from avmpi.model.atrial_walk import POPULATION_MEAN_MS, SHORTEST_MS, Atria
from avmpi.model.compiling import plain
from avmpi.model.drift import as_blocks, as_rows, draw_theta
from avmpi.model.free_running import typical_beat
from avmpi.model.population import LONGEST_STEP_MS, Population
from avmpi.model.streams import Purpose, stream, uniforms

_ATRIA = Atria(POPULATION_MEAN_MS + 5, 15.0, 25.0)
_INTERVALS = 300
_AT_A_TIME = 4096
_PRIOR_EVERY = 8  # centres; those come from the whole prior, for rhythms that are not like AF
_MOST_CENTRES = 16384

# A rhythm is two histograms, side by side: of the intervals, and of the log of each over the one before.
_RR_BINS, _RR_BIN_MS = 128, 25.0
_RATIO_BINS, _RATIO_BIN = 48, 0.05
_BLUR_BINS = 1.0
_FLAT_SHARE = 0.01  # for intervals that a node's short run happened not to make
# The library is sparse and its histograms are noisy, so a beat counts for only this share of its log likelihood.
_TEMPERING = 0.15


@dataclass(frozen=True, eq=False)
class Library:
    """`parents` has each centre as a parent's row, theta first, at one of its own beats.

    `fit[bin]` says how well each centre explains a beat that falls in that bin.
    """

    parents: NDArray[np.int32]
    fit: NDArray[np.float32]


def library_size(particles: int) -> int:
    """As many centres as the particles can use, so that a small run stays cheap."""
    return min(2 ** math.ceil(math.log2(4 * particles)), _MOST_CENTRES)


@plain
def rhythm_bins(rr_ms: float, previous_ms: float) -> tuple[int, int]:
    """The rows of `Library.fit` for an interval. The second is -1 unless the interval before is known."""
    rr_bin = min(int(rr_ms / _RR_BIN_MS), _RR_BINS - 1)
    if not previous_ms > 0:
        return rr_bin, -1
    return rr_bin, _RR_BINS + min(
        max(int(math.log(rr_ms / previous_ms) / _RATIO_BIN + _RATIO_BINS / 2), 0), _RATIO_BINS - 1
    )


@plain
def _count(rr_ms: NDArray[np.float64], counts: NDArray[np.float32]) -> None:
    for centre in range(len(rr_ms)):
        for i in range(1, rr_ms.shape[1]):
            if rr_ms[centre, i] > 0:
                for row in rhythm_bins(rr_ms[centre, i], rr_ms[centre, i - 1]):
                    if row >= 0:
                        counts[centre, row] += 1


def _population_series(span_ms: float) -> NDArray[np.float64]:
    """Atrial times whose mean interval changes every few seconds, as it does from patient to patient."""
    radius, turn = uniforms(stream(0, Purpose.ATRIA, 0), 0, int(span_ms / 100), 0).T
    noise = np.sqrt(-2 * np.log1p(-radius)) * np.exp(2j * np.pi * turn)
    intervals_ms = _ATRIA.mean_ms + _ATRIA.mean_sd_ms * np.repeat(noise.real, 30)[: len(noise)]
    times_ms = np.cumsum(np.maximum(intervals_ms + _ATRIA.interval_sd_ms * noise.imag, SHORTEST_MS))
    return times_ms[times_ms < span_ms]


@functools.lru_cache(maxsize=2)
def library(size: int, coupling_ms: float, walks: bool) -> Library:
    """Up to `size` centres, a multiple of 16. With `walks`, their rows suit the ECG filter, and otherwise the EGM's."""
    atrial_ms, parents, fits = _population_series(_INTERVALS * LONGEST_STEP_MS), [], []
    for first in range(0, size, _AT_A_TIME):
        index = np.arange(first, min(first + _AT_A_TIME, size), dtype=np.uint32)
        theta = as_rows(draw_theta(stream(0, Purpose.CENTRES, 0), index, np.zeros(len(index), np.int32)), len(index))
        like_af = index % _PRIOR_EVERY != 0
        theta[like_af] = learned_weights()["centres"][index[like_af]]
        atria = _ATRIA if walks else atrial_ms[atrial_ms < 9000] - 2000
        beats, rows, _ = typical_beat(as_blocks(theta), stream(first, Purpose.ATRIA, 0), atria, coupling_ms)
        counts = np.zeros((len(index), _RR_BINS + _RATIO_BINS), np.float32)
        population = Population(atrial_ms, np.zeros(len(index)), coupling_ms)
        _count(np.ascontiguousarray(population.intervals_ms(theta, _INTERVALS)), counts)
        for histogram in (counts[:, :_RR_BINS], counts[:, _RR_BINS:]):
            blurred = gaussian_filter1d(histogram, _BLUR_BINS, axis=1, mode="constant")
            density = blurred * histogram.shape[1] / np.maximum(blurred.sum(axis=1, keepdims=True), 1)
            histogram[:] = ((1 - _FLAT_SHARE) * density + _FLAT_SHARE) ** _TEMPERING
        parents.append(rows[beats])
        fits.append(np.ascontiguousarray(counts[beats].T))
    return Library(np.concatenate(parents), np.concatenate(fits, axis=1))
