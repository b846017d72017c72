"""Drawing admissible parameters, sixteen tries at a time.

Most tries fail, and most of those early. So a try passes four stages: three that each draw four parameters and check
their bounds, and one that checks the pathways' roles. Each stage has a queue, which keeps its vectors full.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from avmpi.model.drift import NO_ORIGINS, checked_origins
from avmpi.model.parameters import (
    D_FP,
    D_SP,
    LOWER,
    MOST_ROLE_SWAPS,
    PARAMETER_COUNT,
    R_FP,
    R_SP,
    ROLE_REST_STEP_MS,
    ROLE_RESTS,
    SIGMA_ROOT,
    UPPER,
)
from avmpi.model.particles import Theta
from avmpi.simd.compiling import inline, kernel
from avmpi.simd.lane_math import LOG2_E, exp2
from avmpi.simd.lanes import (
    WIDTH,
    Floats,
    Mask,
    aligned,
    as_floats,
    as_ints,
    blocks_for,
    lane_bits,
    lane_numbers,
    load,
    multiply_add,
    spread,
    store,
    where,
)
from avmpi.simd.moving import count_bits, gather_four, store_chosen
from avmpi.simd.streams import Stream, normal_pair, uniform, words

_MOST_TRIES = 10_000_000
_LOWER, _RANGE, _UPPER = (values.astype(np.float32) for values in (LOWER, UPPER - LOWER, UPPER))
_ROOT = SIGMA_ROOT.astype(np.float32)

_ROLES = 3  # the last stage
_UNDER_WAY = 16 * WIDTH  # particles in all queues together: few enough for the nearest cache
_BLOCKS = _UNDER_WAY // WIDTH + 1  # of a queue's row, with room for what `store_chosen` overwrites
# A queue's rows name each try. For each stage that it has reached, four rows of noise and four of parameters follow.
_PLACE, _TRY, _INDEX, _ORIGIN, _NOISE = range(5)
_ROWS = _NOISE + 2 * PARAMETER_COUNT

Queue = NDArray[np.int32]


def draw_theta(
    key: Stream,
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32] = NO_ORIGINS,
    origin_of: NDArray[np.int32] | None = None,
    scale: float = 1.0,
) -> Theta:
    """See `model.drift.draw_theta`."""
    theta = aligned((blocks_for(len(index)), PARAMETER_COUNT, WIDTH), np.float32)
    theta[-1:] = _UPPER[:, None]  # lanes without a particle still need harmless parameters
    origin_of = checked_origins(index, tries, origins, origin_of)
    queues = aligned((_ROLES + 1, _ROWS, _BLOCKS * WIDTH), np.int32)
    queues[:] = 0
    _draw(key, index, tries, np.ascontiguousarray(origins), origin_of, scale**0.5, theta.view(np.int32), queues)
    return theta


@inline
def _parameter_row(i: int) -> int:
    return _NOISE + 4 + i + (i & -4)


@inline
def _parameter(queue: Queue, block: int, i: int) -> Floats:
    return as_floats(load(queue, _parameter_row(i) * _BLOCKS + block))


@inline
def _keeps_role(queue: Queue, block: int, longer: int, shorter: int, gap: Floats, sign: float) -> Mask:
    """Whether `gap + sign * (decay of the longer curve - decay of the shorter)` is negative at few enough rests."""
    a, b = _parameter(queue, block, longer + 1) * sign, _parameter(queue, block, shorter + 1) * sign
    a_ratio = exp2((-ROLE_REST_STEP_MS * LOG2_E) / _parameter(queue, block, longer + 2))
    b_ratio = exp2((-ROLE_REST_STEP_MS * LOG2_E) / _parameter(queue, block, shorter + 2))
    swaps = spread(0)
    for _ in range(ROLE_RESTS):
        swaps = where(gap + a < b, swaps + 1, swaps)
        a, b = a * a_ratio, b * b_ratio
    return swaps <= MOST_ROLE_SWAPS


@inline
def _keep_roles(queue: Queue, block: int) -> Mask:
    r_fp, r_sp, d_fp, d_sp = np.int64(R_FP), np.int64(R_SP), np.int64(D_FP), np.int64(D_SP)
    longest_fast = _parameter(queue, block, r_fp) + _parameter(queue, block, r_fp + 1)
    longest_slow = _parameter(queue, block, r_sp) + _parameter(queue, block, r_sp + 1)
    d_gap = _parameter(queue, block, d_sp) - _parameter(queue, block, d_fp)
    refractory = _keeps_role(queue, block, r_fp, r_sp, longest_fast - longest_slow, -1.0)
    return refractory & _keeps_role(queue, block, d_sp, d_fp, d_gap, 1.0)


@inline
def _draw_noise(key: Stream, queue: Queue, blocks: int, stage: int, drifts: bool) -> None:
    """Normal for a drift, and uniform for the prior."""
    for block in range(blocks):
        a, b, c, d = words(key, load(queue, _INDEX * _BLOCKS + block), load(queue, _TRY * _BLOCKS + block), stage)
        noise = normal_pair(a, b) + normal_pair(c, d) if drifts else (uniform(a), uniform(b), uniform(c), uniform(d))
        for j in range(4):
            store(queue, (_NOISE + 8 * stage + j) * _BLOCKS + block, as_ints(noise[j]))


@inline
def _try_four(queue: Queue, block: int, stage: int, origins: NDArray[np.float32], width: float) -> Mask:
    """Store this stage's parameters. Returns where they are inside their bounds."""
    first, inside = 4 * stage, spread(0) == 0
    if not len(origins):
        for i in range(first, first + 4):
            noise = as_floats(load(queue, (_parameter_row(i) - 4) * _BLOCKS + block))
            store(queue, _parameter_row(i) * _BLOCKS + block, as_ints(multiply_add(noise, _RANGE[i], _LOWER[i])))
        return inside
    a = b = c = d = spread(0.0)
    for j in range(first + 4):
        noise = as_floats(load(queue, (_parameter_row(j) - 4) * _BLOCKS + block))
        a, b = multiply_add(noise, _ROOT[first, j], a), multiply_add(noise, _ROOT[first + 1, j], b)
        c, d = multiply_add(noise, _ROOT[first + 2, j], c), multiply_add(noise, _ROOT[first + 3, j], d)
    steps, starts = (a, b, c, d), gather_four(origins, load(queue, _ORIGIN * _BLOCKS + block), first)
    for j in range(4):
        tried = multiply_add(steps[j], width, starts[j])
        store(queue, _parameter_row(first + j) * _BLOCKS + block, as_ints(tried))
        inside &= (tried >= _LOWER[first + j]) & (tried <= _UPPER[first + j])
    return inside


@inline
def _move(source: Queue, block: int, bits: int, target: Queue, length: int, rows: int) -> int:
    """Append the chosen tries of a block to a queue. Returns its new length."""
    for row in range(rows):
        store_chosen(target, row * _BLOCKS * WIDTH + length, load(source, row * _BLOCKS + block), bits)
    return length + count_bits(bits)


@kernel
def _draw(
    key: Stream,
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32],
    origin_of: NDArray[np.int32],
    width: float,
    theta_bits: NDArray[np.int32],
    queues: NDArray[np.int32],
) -> None:
    """Lanes past the end of a queue hold zeros or earlier tries, so their origins are safe to read."""
    waiting = fresh = 0
    first = queues[0]
    while waiting or fresh < len(index):
        length = min(_UNDER_WAY, waiting + len(index) - fresh)
        for at in range(waiting, length):
            first[_PLACE, at], first[_TRY, at] = fresh, tries[fresh]
            first[_INDEX, at], first[_ORIGIN, at] = index[fresh], origin_of[fresh]
            fresh += 1
        if first[_TRY, 0] > _MOST_TRIES:
            raise ArithmeticError("no admissible theta is within reach of the drift")
        waiting = 0
        for stage in range(_ROLES + 1):
            queue, blocks, onward = queues[stage], (length + WIDTH - 1) // WIDTH, 0
            if stage < _ROLES:
                _draw_noise(key, queue, blocks, stage, len(origins) > 0)
            for block in range(blocks):
                live = lane_bits(lane_numbers() < length - block * WIDTH)
                if stage < _ROLES:
                    passed = lane_bits(_try_four(queue, block, stage, origins, width)) & live
                    onward = _move(queue, block, passed, queues[stage + 1], np.int64(onward), _NOISE + 8 * stage + 8)
                else:
                    passed = left = lane_bits(_keep_roles(queue, block)) & live
                    while left:
                        slot = np.uint64(block * WIDTH + trailing_zeros(left))
                        place, left = np.uint32(queue[_PLACE, slot]), left & left - 1
                        tries[place] = queue[_TRY, slot]
                        for i in range(PARAMETER_COUNT):
                            theta_bits[place >> 4, i, place & 15] = queue[np.uint64(_parameter_row(i)), slot]
                store(queue, _TRY * _BLOCKS + block, load(queue, _TRY * _BLOCKS + block) + 1)
                waiting = _move(queue, block, live ^ passed, first, np.int64(waiting), np.int64(_NOISE))
            length = onward
