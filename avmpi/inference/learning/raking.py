"""Bringing a beat's candidates into line with its window's posterior, and picking among them.

The filter has seen only earlier beats, and few at a time. So the candidates' weights are raked (iterative proportional
fitting) until each property has the quantiles that the window gives this beat. Of all weights that do so, these are
the nearest to the filter's, so the filter still says which values go together, and which could have made the beat.
"""

import numpy as np
from numpy.typing import NDArray

from avmpi.inference.learning.networks import LEVELS
from avmpi.simd.compiling import kernel

_SHARES = np.diff(np.r_[0, LEVELS, 1])
SILENT = len(_SHARES)  # the bin of a pathway that did not fire
_BINS = SILENT + 1
_ORDER = (0, 3, 2, 1)  # the last is matched exactly, so that is R_SP
_ROUNDS = 6

Array = NDArray[np.float64]
Bins = NDArray[np.uint8]


def bins_of(phi: NDArray[np.float32], quantiles_ms: NDArray[np.float32]) -> Bins:
    """By candidate and property: between which of the quantiles its value lies.

    Where those are NaN all share one bin, and raking changes nothing.
    """
    if phi.shape[1] != 4 or quantiles_ms.shape != (4, len(LEVELS)):
        raise ValueError("there must be four properties, with a quantile at each level")
    _fill_bins(phi, quantiles_ms, bins := np.empty((len(phi), 4), np.uint8))
    return bins


@kernel
def _fill_bins(phi: NDArray[np.float32], quantiles_ms: NDArray[np.float32], bins: Bins) -> None:
    for row in range(len(phi)):
        for column in range(4):
            value, below = phi[row, column], 0
            for level in range(len(LEVELS)):
                below += value > quantiles_ms[column, level]
            bins[row, column] = below if value == value else SILENT


def raked(bins: Bins, weight: NDArray[np.float32]) -> Array:
    """The share of an empty bin goes to the nearest one that has a candidate. The silent share is left as it is."""
    if len(bins) != len(weight):
        raise ValueError("each candidate needs a weight")
    _rake(bins, new := weight.astype(np.float64), np.empty(_BINS), np.empty(_BINS))
    return new


@kernel
def _rake(bins: Bins, new: Array, mass: Array, wanted: Array) -> None:
    for _ in range(_ROUNDS):
        for column in _ORDER:
            for own in range(_BINS):
                mass[own] = wanted[own] = 0
            for row in range(len(new)):
                mass[bins[row, column]] += new[row]
            fired = 0.0
            for own in range(SILENT):
                fired += mass[own]
            for own in range(SILENT):
                nearest = -SILENT
                for other in range(SILENT):
                    nearest = other if mass[other] > 0 and abs(other - own) < abs(nearest - own) else nearest
                wanted[max(nearest, 0)] += _SHARES[own] * fired
            wanted[SILENT] = mass[SILENT]
            for own in range(_BINS):
                wanted[own] /= mass[own]
            for row in range(len(new)):
                new[row] *= wanted[bins[row, column]]


def pick(bins: Bins, weight: Array, places: NDArray[np.float32], uniforms: Array) -> NDArray[np.int64]:
    """A candidate for each row of four `places`, which are uniform in 0 to 1. Each has the chance of its weight.

    A place chooses one property's bin given those chosen before, so places that are alike give values that are alike.
    """
    if not len(bins) or places.shape != (len(uniforms), 4):
        raise ValueError("there must be a candidate, and four places and a uniform for each pick")
    cell = (bins[:, _ORDER[::-1]] * _BINS ** np.arange(3, -1, -1, dtype=np.int16)).sum(axis=1, dtype=np.int16)
    order = np.argsort(cell, kind="stable")
    below, picks = np.zeros(len(cell) + 1), np.empty(len(places), np.int64)
    np.cumsum(weight[order], out=below[1:])
    _descend(cell[order], below, np.full(_BINS**4 + 1, len(cell)), places, uniforms, picks)
    return order[picks]


@kernel
def _descend(
    cell: NDArray[np.int16],
    below: Array,
    first_of: NDArray[np.int64],
    places: NDArray[np.float32],
    uniforms: Array,
    picks: NDArray[np.int64],
) -> None:
    """`cell` is sorted. Its digits are the bins, so those who share their first bins lie together."""
    for row in range(len(cell) - 1, -1, -1):
        first_of[cell[row]] = row
    for number in range(_BINS**4 - 1, -1, -1):
        first_of[number] = min(first_of[number], first_of[number + 1])
    for sample in range(len(places)):
        first, stop, size = 0, len(cell), _BINS**4
        for depth in range(5):
            place = places[sample, _ORDER[3 - depth]] if depth < 4 else uniforms[sample]
            point, low, high = below[first] + place * (below[stop] - below[first]), first, stop - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if below[middle + 1] <= point else (low, middle)
            picks[sample], size = low, max(size // _BINS, 1)
            first, stop = first_of[cell[low] // size * size], first_of[cell[low] // size * size + size]
