"""Backward sampling by a Markov chain, at a cost that grows with the square root of the number of candidates.

The exact sampler weighs every candidate for every later sample. Here the candidates are sorted into cells. A normal
approximation gives each cell's chance cheaply, and is the proposal of an independent Metropolis-Hastings chain, which
weighs only the cells that it is offered. The candidate is then drawn exactly within the chain's last cell. So the
stationary law is the exact sampler's.

A proposed cell c replaces the current cell b with probability min(1, r[c] / r[b]), where r is a cell's exact chance
divided by its approximate one. All coordinates are whitened, so that the drift is standard normal.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.purposes import Purpose
from avmpi.simd.compiling import kernel
from avmpi.simd.streams import Stream, plain_uniform, plain_words

STEPS = 8  # of the chain; the tests find that its picks then match the exact sampler's
# A later sample's reach is the sum of w[j] * exp(-distance^2 / 2) over the candidates, divided by their mean weight.
# Below this reach a few near candidates dominate, which the normal approximation misses, so the exact sampler is used.
LEAST_REACH = 0.05
EXACTLY = -1  # returned instead of a pick, to ask for the exact sampler
FEWEST_CANDIDATES = 4096  # for fewer, the exact sampler is as quick
_CELL_CANDIDATES = 96  # the mean size to aim for: smaller cells are quicker, but less like a normal distribution
_SAMPLE_FOR_SPLITS = 1024  # candidates, from which the variances and means of the splits are taken
KEY = Stream(0, 0, int(Purpose.SMOOTHING), 0)  # the chain's numbers come from its one given uniform

Rows = NDArray[np.float32]


class Cells(NamedTuple):
    """The candidates, sorted into cells, with a normal approximation of each cell.

    Cell `c` holds the candidates `order[firsts[c] : firsts[c + 1]]`.

    `normal[c]` gives the log of its approximate chance for a later sample y: `normal[c] . (y, y^2, 1)`.
    """

    order: NDArray[np.int32]
    firsts: NDArray[np.int64]
    normal: Rows
    least_chance: float


def sort_into_cells(whitened: Rows, weight: NDArray[np.float32]) -> Cells:
    """Sort the candidates into cells, and fit a normal distribution to each cell.

    `whitened` has a row for each candidate. The coordinates of largest variance are each split at their mean.
    """
    if whitened.shape != (len(weight), PARAMETER_COUNT):
        raise ValueError("each candidate needs a weight and a whole theta")
    sides = min(max(round(math.log2(len(weight) / _CELL_CANDIDATES)), 4), PARAMETER_COUNT)
    some = whitened[:: len(weight) // _SAMPLE_FOR_SPLITS + 1]
    split = np.argsort(-some.var(axis=0), kind="stable")[:sides]
    order, firsts = np.empty(len(weight), np.int32), np.zeros(2**sides + 1, np.int64)
    sums = np.zeros((2**sides, 2 * PARAMETER_COUNT + 1))
    _sort_and_sum(whitened, weight, split, some.mean(axis=0), np.empty_like(order), order, firsts, sums)

    held = sums[:, -1] > 0
    mass = sums[held, -1:]
    mean, square = np.hsplit(sums[held, :-1] / mass, 2)
    variance = 1 + np.maximum(square - mean**2, 0)
    normal = np.zeros(sums.shape, np.float32)
    constant = np.log(mass) - (mean**2 / variance + np.log(variance)).sum(axis=1, keepdims=True) / 2
    normal[held], normal[~held, -1] = np.hstack([mean / variance, -0.5 / variance, constant]), -1e30
    return Cells(order, firsts, normal, LEAST_REACH * float(weight.mean()))


@kernel
def _sort_and_sum(
    whitened: Rows,
    weight: NDArray[np.float32],
    split: NDArray[np.int64],
    middle: NDArray[np.float32],
    cell_of: NDArray[np.int32],
    order: NDArray[np.int32],
    firsts: NDArray[np.int64],
    sums: NDArray[np.float64],
) -> None:
    """Fill `order` and `firsts` by a counting sort, and each cell's `sums` with its weighted `(z, z^2, 1)`."""
    for candidate in range(len(weight)):
        z, cell = whitened[candidate], 0
        for i in split:
            cell = 2 * cell + (z[np.uint64(i)] > middle[np.uint64(i)])
        cell_of[candidate], own_sums = cell, sums[cell]
        firsts[cell] += 1
        for i in range(PARAMETER_COUNT):
            weighted = np.float64(weight[candidate]) * z[i]
            own_sums[i] += weighted
            own_sums[PARAMETER_COUNT + i] += weighted * z[i]
        own_sums[-1] += weight[candidate]
    for cell in range(1, len(firsts)):
        firsts[cell] += firsts[cell - 1]
    for candidate in range(len(weight) - 1, -1, -1):
        firsts[cell_of[candidate]] -= 1
        order[firsts[cell_of[candidate]]] = candidate


def plain_chain(
    cells: Cells, whitened: Rows, weight: NDArray[np.float32], later: Rows, uniforms: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Run the chain for each later sample. Return its pick or EXACTLY, and an unbiased estimate of the total chance."""
    picks, totals = np.full(len(later), EXACTLY), np.zeros(len(later))
    for sample in range(len(later)):
        y = later[sample].astype(np.float64)
        approximate = np.exp((cells.normal * np.concatenate((y, y * y, np.ones(1)))).sum(axis=1))
        if not (whole := approximate.sum()) >= cells.least_chance:
            continue
        bits, ratio = int(uniforms[sample] * 2.0**53), 0.0
        for step in range(STEPS):
            offer, accept, within, _ = plain_words(KEY, step, bits >> 32, bits & 0xFFFFFFFF)
            cell = np.searchsorted(np.cumsum(approximate), plain_uniform(offer) * whole, side="right")
            members = cells.order[cells.firsts[cell] : cells.firsts[cell + 1]]
            below = np.cumsum(weight[members] * np.exp(-((whitened[members] - y) ** 2).sum(axis=1) / 2))
            totals[sample] += below[-1] / approximate[cell] * whole / STEPS
            if plain_uniform(accept) * ratio <= below[-1] / approximate[cell]:
                ratio = below[-1] / approximate[cell]
                picks[sample] = members[np.searchsorted(below, plain_uniform(within) * below[-1], side="right")]
    return picks, totals
