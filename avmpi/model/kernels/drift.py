"""Draw admissible parameters with vectors. `model.drift` is the plain twin, and explains the pools.

Most tries of a drift leave the bounds, and `screening` passes over those, sixteen tries of one particle at a time. The
tries that remain are checked exactly, with a particle in each lane.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.model.drift import (
    GROUP_PARTICLES,
    HALF_STEP_ROOT,
    MOST_TRIES,
    NO_ORIGINS,
    POOL_TRIES,
    checked_origins,
    places_in_pool,
)
from avmpi.model.kernels import screening
from avmpi.model.kernels.parameters import ThetaBlock, admissible
from avmpi.model.kernels.screening import Pairs, store_half_steps, store_origins, tries_outside
from avmpi.model.parameters import LOWER, PARAMETER_COUNT, UPPER
from avmpi.model.particles import Theta
from avmpi.simd.compiling import inline, kernel, part
from avmpi.simd.lanes import (
    WIDTH,
    Ints,
    aligned,
    any_lane,
    blocks_for,
    lane_bits,
    lane_numbers,
    load,
    minimum,
    multiply_add,
    spread,
    store,
    where,
)
from avmpi.simd.moving import gather_four, lanes_from, load_at
from avmpi.simd.streams import Stream, normals, uniform, words

_LOWER, _RANGE, _ROOT = (each.astype(np.float32) for each in (LOWER, UPPER - LOWER, HALF_STEP_ROOT))
_LAST = POOL_TRIES - 1  # as a mask, it takes the remainder
_CHUNK_PARTICLES = 4096  # searched for together: their working memory stays in the cache

Rows = NDArray[np.float32]
"""A theta or a half step in each row of sixteen lanes."""
Places = NDArray[np.uint32]
"""A list of particles, by their places in the chunk."""


class _Work(NamedTuple):
    """The working memory of a search. From `tried` on, it has room for each particle of a chunk."""

    pool: Rows
    screened_pool: Pairs
    block: ThetaBlock
    tried: Rows
    screened_origins: Pairs
    in_pool: NDArray[np.uint8]  # each particle's a and b
    factor: NDArray[np.float32]  # of each particle's half steps
    waiting: Places
    screened: Places


def draw_theta(
    key: Stream,
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32] = NO_ORIGINS,
    origin_of: NDArray[np.int32] | None = None,
    scale: float = 1.0,
    *,
    again: bool = False,
) -> Theta:
    """Draw each particle's theta. The arguments and the result are those of `model.drift.draw_theta`."""
    index = np.ascontiguousarray(index)
    theta = aligned((blocks_for(len(index)), PARAMETER_COUNT, WIDTH), np.float32)
    block = aligned((PARAMETER_COUNT, WIDTH), np.float32)
    origin_of = checked_origins(index, tries, origins, origin_of)
    if not len(origins):
        theta[-1:] = UPPER[:, None]  # lanes without a particle still need harmless parameters
        _draw_from_prior(key, index.view(np.int32), tries, theta, block, aligned((WIDTH,), np.int32))
        return theta
    if origins.shape[1] < WIDTH:  # an origin is loaded as a whole row of lanes
        origins = np.pad(origins, ((0, 0), (0, WIDTH - origins.shape[1])))
    room = min(len(theta) * WIDTH, _CHUNK_PARTICLES)
    work = _Work(
        pool=aligned((2 * POOL_TRIES, WIDTH), np.float32),
        screened_pool=aligned(screening.POOL_SHAPE, np.int32),
        block=block,
        tried=aligned((room, WIDTH), np.float32),
        screened_origins=aligned((room // WIDTH, screening.PAIRS, WIDTH), np.int32),
        in_pool=np.empty((room, 2), np.uint8),
        factor=np.empty(room, np.float32),
        waiting=np.empty(room, np.uint32),
        screened=np.empty(room, np.uint32),
    )
    _drift(key, index, tries, np.ascontiguousarray(origins), origin_of, scale**0.5, again, theta, work)
    return theta


@kernel
def _draw_from_prior(
    key: Stream,
    index: NDArray[np.int32],
    tries: NDArray[np.int32],
    theta: Theta,
    tried: ThetaBlock,
    last_tries: NDArray[np.int32],
) -> None:
    """Draw uniformly within the bounds until the roles hold. Only a first beat needs this, so it is kept simple."""
    for number in range(len(theta)):
        first = number * WIDTH
        particle, attempt = lanes_from(index, first), lanes_from(tries, first)
        searching = lane_numbers() < len(index) - first
        while any_lane(searching):
            for four in range(PARAMETER_COUNT // 4):
                for j, word in enumerate(words(key, particle, attempt, four)):
                    i = 4 * four + j
                    store(tried, i, multiply_add(uniform(word), _RANGE[i], _LOWER[i]))
            for i in range(PARAMETER_COUNT):
                row = number * PARAMETER_COUNT + i
                store(theta, row, where(searching, load(tried, i), load(theta, row)))
            searching &= ~admissible(tried)
            attempt = where(searching, attempt + 1, attempt)
        store(last_tries, 0, attempt)
        for lane in range(min(WIDTH, len(index) - first)):
            tries[first + lane] = last_tries[lane]


@part
def _fill_pool(key: Stream, group: int, number: int, width: float, work: _Work) -> None:
    """Draw a group's pool with this number, sixteen half steps at a time."""
    block, pool = work.block, work.pool
    for first in range(0, 2 * POOL_TRIES, WIDTH):
        half_step = lane_numbers() + (group * 2 * POOL_TRIES + first)
        for four in range(PARAMETER_COUNT // 4):
            for j, noise in enumerate(normals(key, half_step, spread(number), four)):
                store(block, 4 * four + j, noise)
        for i in range(PARAMETER_COUNT - 1, -1, -1):  # backwards, since a row needs the noise of those before it
            step = spread(0.0)
            for j in range(i + 1):
                step = multiply_add(load(block, j), _ROOT[i, j], step)
            store(block, i, step)
        store_half_steps(work.screened_pool, first, block, width)
        for lane in range(WIDTH):
            store(pool, first + lane, 0.0)
            for i in range(PARAMETER_COUNT):
                pool[np.uint64(first + lane), i] = block[i, lane]


@inline
def _transpose(rows: Rows, places: Ints, blocks: NDArray[np.float32], first_row: int) -> None:
    """Store the thetas at sixteen places as one block."""
    for first in range(0, PARAMETER_COUNT, 4):
        for j, parameter in enumerate(gather_four(rows, places, first)):
            store(blocks, first_row + first + j, parameter)


@inline
def _screen(count: int, tries: NDArray[np.int32], stop: int, work: _Work) -> tuple[int, int]:
    """Screen the next tries of the `waiting` particles. Return how many still wait, and how many are `screened`.

    Like the other lists, these are filled without a branch, which could not be predicted.
    """
    left = passed = 0
    for turn in range(count):
        place = work.waiting[turn]
        attempt, a, b = tries[place], work.in_pool[place, 0], work.in_pool[place, 1]
        outside = tries_outside(
            work.screened_pool, work.screened_origins, place, (a + attempt) & _LAST, (b + attempt) & _LAST
        )
        in_reach = min(max(stop - attempt, 0), WIDTH)
        tries[place] = attempt + min(outside, in_reach)
        work.waiting[np.uint64(left)] = work.screened[np.uint64(passed)] = place
        left, passed = left + (outside >= in_reach), passed + (outside < in_reach)
    return left, passed


@inline
def _in_this_pool(count: int, tries: NDArray[np.int32], stop: int, work: _Work) -> tuple[int, int]:
    """Do as `_screen` does, for tries that are known to succeed."""
    left = passed = 0
    for place in work.waiting[:count]:
        work.waiting[left] = work.screened[passed] = place
        left, passed = left + (tries[place] >= stop), passed + (tries[place] < stop)
    return left, passed


@inline
def _make_try(place: int, attempt: int, origins: Rows, origin_of: NDArray[np.int32], used: int, work: _Work) -> None:
    """Store a particle's theta in `tried`. Only the `used` lanes of its origin's row are floats."""
    origin = where(lane_numbers() < used, load_at(origins, np.int64(origin_of[place]) * origins.shape[1]), 0.0)
    a, b = (work.in_pool[place, 0] + attempt) & _LAST, (work.in_pool[place, 1] + attempt) & _LAST
    step = load(work.pool, a) + load(work.pool, POOL_TRIES + b)
    store(work.tried, place, multiply_add(step, work.factor[place], origin))


@inline
def _check(count: int, tries: NDArray[np.int32], left: int, work: _Work) -> int:
    """Check the tries of the `screened` particles. Add those that fail to the `left` that wait, and count them all."""
    for first in range(0, count, WIDTH):
        _transpose(work.tried, lanes_from(work.screened[:count], first), work.block, np.int64(0))
        failed = lane_bits(~admissible(work.block))
        for lane in range(min(WIDTH, count - first)):
            place, fails = work.screened[np.uint64(first + lane)], failed >> lane & 1
            tries[place] += fails
            work.waiting[np.uint64(left)] = place
            left += fails
    return left


@kernel
def _drift(
    key: Stream,
    all_index: NDArray[np.uint32],
    all_tries: NDArray[np.int32],
    origins: Rows,
    all_origin_of: NDArray[np.int32],
    width: float,
    again: bool,
    theta: Theta,
    work: _Work,
) -> None:
    """Search for a chunk of particles at a time, one group after another, and store their thetas in blocks.

    A particle that has used up the pool waits until all others have.
    """
    # If LLVM knew this count, it would load an origin by an instruction that some processors take long over.
    used, filled = theta.shape[1], (-1, -1)
    for first in range(0, len(all_index), _CHUNK_PARTICLES):
        chunk = slice(first, first + _CHUNK_PARTICLES)
        index, tries, origin_of = all_index[chunk], all_tries[chunk], all_origin_of[chunk]
        blocks = (len(index) + WIDTH - 1) // WIDTH
        for place in range(len(index)):
            work.in_pool[place, 0], work.in_pool[place, 1], sign = places_in_pool(np.int64(index[place]))
            work.factor[place] = sign * width
        for number in range(0 if again else blocks):
            _transpose(origins, lanes_from(origin_of, number * WIDTH), work.block, np.int64(0))
            store_origins(work.screened_origins, number, work.block, load(work.factor, number) < 0.0)

        taken = 0
        while taken < len(index):
            group, count = index[taken] // GROUP_PARTICLES, 0
            while taken < len(index) and index[taken] // GROUP_PARTICLES == group:
                work.waiting[count] = taken
                count, taken = count + 1, taken + 1
            while count:
                earliest = MOST_TRIES
                for turn in range(count):
                    earliest = min(earliest, tries[work.waiting[turn]])
                if earliest == MOST_TRIES:
                    raise ArithmeticError("no admissible theta is within reach of the drift")
                if (group, earliest // POOL_TRIES) != filled:
                    filled = group, earliest // POOL_TRIES
                    _fill_pool(key, group, filled[1], width, work)
                stop = (filled[1] + 1) * POOL_TRIES
                left, passed = _in_this_pool(count, tries, stop, work) if again else _screen(count, tries, stop, work)
                for place in work.screened[:passed]:
                    _make_try(place, tries[place], origins, origin_of, used, work)
                count = left if again else _check(passed, tries, left, work)

        for number in range(blocks):
            places = minimum(lane_numbers() + number * WIDTH, len(index) - 1)
            _transpose(work.tried, places, theta, (first // WIDTH + number) * PARAMETER_COUNT)
