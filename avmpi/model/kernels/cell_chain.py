"""Backward sampling by a Markov chain over cells of candidates, vectorised. `model.cell_chain` gives the method.

Each lane has a later sample. A chain's offers do not depend on its state, so all are drawn first. Each cell is then
weighed for all the samples that were offered it, while its candidates are in the cache.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.model.cell_chain import EXACTLY, KEY, STEPS, Cells
from avmpi.model.kernels.backward import BIAS
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.simd.compiling import inline, kernel, part
from avmpi.simd.lane_math import LOG2_E, exp2
from avmpi.simd.lanes import (
    WIDTH,
    Floats,
    Ints,
    aligned,
    as_floats,
    as_ints,
    lane_numbers,
    load,
    minimum,
    multiply_add,
    spread,
    store,
    where,
)
from avmpi.simd.moving import gather, gather_four, lanes_from, load_at
from avmpi.simd.streams import Stream, uniform, words

Rows = NDArray[np.float32]
Four = tuple[Floats, Floats, Floats, Floats]

_POINT = BIAS + 1  # a later sample's spare column, for the cumulative chance at which its pick lies within its cell


class _Work(NamedTuple):
    """The chains' working memory. From `cell` on, it has a value for each step and later sample.

    Their rows are a power of two long, so that the low bits of a place in them name the sample.
    """

    cumulative: NDArray[np.int32]  # the bits of the cells' approximate chances, summed in order, for one block
    ends: NDArray[np.int64]  # of each cell's part of the `queue`
    block: Rows
    cell: NDArray[np.int32]  # the offered cell; the count of cells stands for none
    approximate: Rows
    exact: Rows
    passed: Rows  # how many of the cell's candidates lie before the sample's point
    accept_uniform: Rows
    within_uniform: Rows
    queue: NDArray[np.int32]  # the offers' places, sorted by cell


class CellChain:
    """The Markov chain over one set of candidates. `features` are their rows from `backward.as_feature_rows`."""

    def __init__(self, cells: Cells, features: Rows) -> None:
        count = len(cells.normal)
        if count.bit_count() != 1 or len(cells.firsts) != count + 1 or cells.firsts[-1] != len(cells.order):
            raise ValueError("the cells must be a power of two in number, and hold all the candidates")
        self._cells, self._features = cells, features.take(cells.order, axis=0)
        # Later samples are scaled for powers of two, like the features.
        scale = np.repeat([math.sqrt(LOG2_E), 1, LOG2_E], [PARAMETER_COUNT, PARAMETER_COUNT, 1])
        self._normal = (cells.normal * scale).astype(np.float32)

    def choose(self, later: Rows, uniforms: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Pick a candidate for each later sample, or EXACTLY where `backward.choose` must do so.

        The results are as that function's, except that the totals are estimates. `later` are feature rows too, and
        a spare column of theirs is overwritten.
        """
        if len(uniforms) != len(later) or later.shape[1] != WIDTH or self._features.shape[1] != WIDTH:
            raise ValueError("each later sample needs all its features and a uniform")
        cells, by_offer = self._cells, (STEPS, max(2 ** (len(later) - 1).bit_length(), WIDTH))
        work = _Work(
            cumulative=aligned((len(self._normal), WIDTH), np.int32),
            ends=np.empty(len(self._normal) + 2, np.int64),
            block=aligned((2, WIDTH), np.float32),
            cell=aligned(by_offer, np.int32),
            approximate=aligned(by_offer, np.float32),
            exact=aligned(by_offer, np.float32),
            passed=aligned(by_offer, np.float32),
            accept_uniform=aligned(by_offer, np.float32),
            within_uniform=aligned(by_offer, np.float32),
            queue=np.empty(math.prod(by_offer) + WIDTH, np.int32),
        )
        bits = (uniforms * 2.0**53).astype(np.int64)
        seeds = (bits >> 32).astype(np.int32), bits.astype(np.int32)
        picks, totals = np.empty(len(later), np.int64), aligned(by_offer[1:], np.float32)
        _walk(KEY, cells, self._normal, self._features, later, seeds, picks, totals, work)
        return picks, np.log(totals[: len(later)], dtype=np.float64) - later[:, BIAS] / np.float64(LOG2_E)


@inline
def _coordinates(later: Rows, samples: Ints) -> tuple[Four, Four, Four]:
    """Load the whitened coordinates of sixteen later samples."""
    return gather_four(later, samples, 0), gather_four(later, samples, 4), gather_four(later, samples, 8)


@inline
def _plus_term(start: Floats, terms: Rows, i: int, y: Floats, squares: bool) -> Floats:
    factor = multiply_add(y, terms[PARAMETER_COUNT + i], terms[i]) if squares else spread(terms[i])
    return multiply_add(factor, y, start)


@inline
def _plus_four_terms(start: Floats, terms: Rows, first: int, y: Four, squares: bool) -> Floats:
    two = _plus_term(_plus_term(start, terms, first, y[0], squares), terms, first + 1, y[1], squares)
    return _plus_term(_plus_term(two, terms, first + 2, y[2], squares), terms, first + 3, y[3], squares)


@inline
def _logit(terms: Rows, y: tuple[Four, Four, Four], start: Floats, squares: bool) -> Floats:
    """Return the log chance of one cell or candidate for sixteen later samples.

    Three sums are kept, because each multiply-add has to wait for the one before it.
    """
    first = _plus_four_terms(start, terms, np.int64(0), y[0], squares)
    second = _plus_four_terms(spread(0.0), terms, np.int64(4), y[1], squares)
    return first + (second + _plus_four_terms(spread(0.0), terms, np.int64(8), y[2], squares))


@inline
def _offered(cumulative: NDArray[np.int32], point: Floats, whole: Floats) -> tuple[Ints, Floats]:
    """Find the cell in which each lane's point lies, by bisection. Return it, and its approximate chance."""
    cell, low, high, half = spread(0), spread(0.0), whole, len(cumulative) // 2
    while half:
        edge = as_floats(gather(cumulative, half - 1, cell))
        beyond = edge <= point
        cell, low, high = where(beyond, cell + half, cell), where(beyond, edge, low), where(beyond, high, edge)
        half //= 2
    return cell, high - low


@part
def _weigh_offers(firsts: NDArray[np.int64], features: Rows, later: Rows, steps: int, work: _Work) -> None:
    """Fill `exact` and `passed` for the offers of the first `steps` steps."""
    ends, room = work.ends, work.cell.shape[1]
    for cell in range(len(ends)):
        ends[cell] = 0
    for step in range(steps):
        for cell in work.cell[step, : len(later)]:
            ends[np.uint32(cell + 1)] += 1
    for cell in range(1, len(ends)):
        ends[cell] += ends[cell - 1]
    for step in range(steps):
        for sample in range(len(later)):
            own = np.uint32(work.cell[step, sample])
            work.queue[np.uint64(ends[own])] = step * room + sample
            ends[own] += 1

    for cell in range(len(firsts) - 1):
        for first in range(ends[cell - 1] if cell else 0, ends[cell], WIDTH):
            lanes = min(ends[cell] - first, WIDTH)
            samples = where(lane_numbers() < lanes, load_at(work.queue, first) & (room - 1), 0)
            y, (bias, point, _, _) = _coordinates(later, samples), gather_four(later, samples, BIAS)
            total = passed = spread(0.0)
            for candidate in range(firsts[cell], firsts[cell + 1]):
                terms = features[np.uint64(candidate)]
                total += exp2(_logit(terms, y, bias + terms[BIAS], np.bool_(False)))
                passed = where(total <= point, passed + 1.0, passed)
            store(work.block, 0, total)
            store(work.block, 1, passed)
            for lane in range(lanes):
                place = np.uint32(work.queue[np.uint64(first + lane)])
                work.exact.flat[place], work.passed.flat[place] = work.block[0, lane], work.block[1, lane]


@kernel
def _walk(
    key: Stream,
    cells: Cells,
    normal: Rows,
    features: Rows,
    later: Rows,
    seeds: tuple[NDArray[np.int32], NDArray[np.int32]],
    picks: NDArray[np.int64],
    totals: NDArray[np.float32],
    work: _Work,
) -> None:
    """Run the chain for each later sample, and fill `picks` and `totals`."""
    blocks, no_cell = (len(later) + WIDTH - 1) // WIDTH, len(normal)
    for number in range(blocks):
        y, whole = _coordinates(later, minimum(lane_numbers() + number * WIDTH, len(later) - 1)), spread(0.0)
        for cell in range(len(normal)):
            whole += exp2(_logit(normal[cell], y, spread(normal[cell, 2 * PARAMETER_COUNT]), np.bool_(True)))
            store(work.cumulative, cell, as_ints(whole))
        store(totals, number, whole)
        high, low = lanes_from(seeds[0], number * WIDTH), lanes_from(seeds[1], number * WIDTH)
        for step in range(STEPS):
            offer_word, accept_word, within_word, _ = words(key, spread(step), high, low)
            offered, chance = _offered(work.cumulative, uniform(offer_word) * whole, whole)
            store(work.cell[step], number, where(whole >= cells.least_chance, offered, no_cell))
            store(work.approximate[step], number, chance)
            store(work.exact[step], number, 0.0)
            store(work.accept_uniform[step], number, uniform(accept_word))
            store(work.within_uniform[step], number, uniform(within_word))
    _weigh_offers(cells.firsts, features, later, np.int64(STEPS), work)

    for number in range(blocks):
        held, ratio, ratios, point = spread(no_cell), spread(0.0), spread(0.0), spread(0.0)
        for step in range(STEPS):
            exact = load(work.exact[step], number)
            offered = exact / load(work.approximate[step], number)
            accepts = (offered > 0.0) & (load(work.accept_uniform[step], number) * ratio <= offered)
            held, ratio = where(accepts, load(work.cell[step], number), held), where(accepts, offered, ratio)
            point = where(accepts, load(work.within_uniform[step], number) * exact, point)
            ratios += offered
        store(totals, number, where(held == no_cell, 1.0, load(totals, number) * ratios / STEPS))
        store(work.cell, number, held)
        store(work.block, 0, point)
        for lane in range(min(WIDTH, len(later) - number * WIDTH)):
            later[number * WIDTH + lane, _POINT] = work.block[0, lane]
    _weigh_offers(cells.firsts, features, later, np.int64(1), work)

    for sample in range(len(later)):
        cell, picks[sample] = work.cell[0, sample], EXACTLY
        if cell != no_cell:
            place = cells.firsts[cell] + int(work.passed[0, sample])
            picks[sample] = cells.order[min(place, cells.firsts[cell + 1] - 1)]
