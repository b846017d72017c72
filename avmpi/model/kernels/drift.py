"""Drawing admissible parameters, sixteen tries at a time."""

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
from avmpi.simd.compiling import inline, kernel, part
from avmpi.simd.lane_math import LOG2_E, exp2
from avmpi.simd.lanes import (
    WIDTH,
    Floats,
    Ints,
    Mask,
    aligned,
    blocks_for,
    lane_bits,
    load,
    matrix_product,
    multiply_add,
    spread,
    store,
    where,
)
from avmpi.simd.streams import Stream, normals, uniform, words

_MOST_TRIES = 10_000_000
_LOWER, _RANGE, _UPPER = (values.astype(np.float32) for values in (LOWER, UPPER - LOWER, UPPER))
_ROOT_ROWS = tuple(tuple(map(float, row[: i + 1])) for i, row in enumerate(SIGMA_ROOT))

# Rows of the scratch blocks. A lane holds one particle until a try is inside the bounds, and then takes the next.
# Such tries gather in the STAGED rows, so that the dearer check of the roles runs on full vectors too.
_ORIGIN, _TRIED, _STAGED, _SCRATCH_ROWS = 0, 12, 24, 36
_PLACE, _INDEX, _TRY, _STAGED_PLACE = 0, 1, 2, 3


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
    scratch, lanes = aligned((_SCRATCH_ROWS, WIDTH), np.float32), aligned((4, WIDTH), np.int32)
    again = np.empty(4 * WIDTH, np.int32)
    _draw(key, index, tries, origins, origin_of, scale**0.5, theta, scratch, lanes, again)
    return theta


@inline
def _swaps(scratch: Theta, longer: int, shorter: int, gap: Floats, sign: float) -> Ints:
    """At how many rests `gap + sign * (decay of the longer curve - decay of the shorter)` is negative."""
    a, b = load(scratch, _STAGED + longer + 1) * sign, load(scratch, _STAGED + shorter + 1) * sign
    a_ratio = exp2((-ROLE_REST_STEP_MS * LOG2_E) / load(scratch, _STAGED + longer + 2))
    b_ratio = exp2((-ROLE_REST_STEP_MS * LOG2_E) / load(scratch, _STAGED + shorter + 2))
    swaps = spread(0)
    for _ in range(ROLE_RESTS):
        swaps = where(gap + a < b, swaps + 1, swaps)
        a, b = a * a_ratio, b * b_ratio
    return swaps


@inline
def _keep_roles(scratch: Theta) -> Mask:
    r_fp = load(scratch, _STAGED + R_FP) + load(scratch, _STAGED + R_FP + 1)
    r_sp = load(scratch, _STAGED + R_SP) + load(scratch, _STAGED + R_SP + 1)
    d_gap = load(scratch, _STAGED + D_SP) - load(scratch, _STAGED + D_FP)
    r_swaps = _swaps(scratch, np.int64(R_FP), np.int64(R_SP), r_fp - r_sp, -1.0)
    d_swaps = _swaps(scratch, np.int64(D_SP), np.int64(D_FP), d_gap, 1.0)
    return (r_swaps <= MOST_ROLE_SWAPS) & (d_swaps <= MOST_ROLE_SWAPS)


@part
def _try_prior(key: Stream, scratch: Theta, index: Ints, attempt: Ints) -> int:
    for third in range(3):
        four = words(key, index, attempt, third)
        for j in range(4):
            i = 4 * third + j
            store(scratch, _TRIED + i, multiply_add(uniform(four[j]), _RANGE[i], _LOWER[i]))
    return 2**WIDTH - 1


@inline
def _try_drift(key: Stream, scratch: Theta, index: Ints, attempt: Ints, width: float) -> int:
    noise = (
        normals(key, index, attempt, np.int64(0))
        + normals(key, index, attempt, np.int64(1))
        + normals(key, index, attempt, np.int64(2))
    )
    steps = matrix_product(_ROOT_ROWS, noise)
    inside = spread(0) == 0
    for i in range(PARAMETER_COUNT):
        tried = multiply_add(steps[i], width, load(scratch, _ORIGIN + i))
        store(scratch, _TRIED + i, tried)
        inside &= (tried >= _LOWER[i]) & (tried <= _UPPER[i])
    return lane_bits(inside)


@part
def _settle(
    scratch: Theta,
    lanes: NDArray[np.int32],
    staged: int,
    tries: NDArray[np.int32],
    theta: Theta,
    again: NDArray[np.int32],
    waiting: int,
) -> int:
    """Hand out the staged tries that keep the roles; queue the other particles to try again."""
    all_staged = (1 << staged) - 1
    passed = lane_bits(_keep_roles(scratch)) & all_staged
    failed = all_staged ^ passed
    while passed:
        slot = trailing_zeros(passed)
        passed &= passed - 1
        place = np.uint32(lanes[_STAGED_PLACE, slot])
        for i in range(PARAMETER_COUNT):
            theta[place >> 4, i, place & 15] = scratch[_STAGED + i, slot]
    while failed:
        again[waiting] = lanes[_STAGED_PLACE, trailing_zeros(failed)]
        failed &= failed - 1
        tries[again[waiting]] += 1
        waiting += 1
    return waiting


@kernel
def _draw(
    key: Stream,
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32],
    origin_of: NDArray[np.int32],
    width: float,
    theta: Theta,
    scratch: Theta,
    lanes: NDArray[np.int32],
    again: NDArray[np.int32],
) -> None:
    for row in range(_SCRATCH_ROWS):
        store(scratch, row, _UPPER[row % PARAMETER_COUNT])
    busy = staged = waiting = fresh = np.int64(0)
    while True:
        idle = busy ^ (2**WIDTH - 1)
        while idle and (waiting or fresh < len(index)):
            lane = np.uint64(trailing_zeros(idle))
            busy |= idle & -idle
            idle &= idle - 1
            if waiting:
                waiting -= 1
                place = np.uint64(again[waiting])
            else:
                place = np.uint64(fresh)
                fresh += 1
            lanes[_PLACE, lane], lanes[_INDEX, lane], lanes[_TRY, lane] = place, index[place], tries[place]
            if len(origins):
                origin = np.uint64(origin_of[place])
                for i in range(PARAMETER_COUNT):
                    scratch[_ORIGIN + i, lane] = origins[origin, i]
        if not busy:
            if not staged:
                return
            waiting, staged = _settle(scratch, lanes, staged, tries, theta, again, waiting), np.int64(0)
            continue

        particle, attempt = load(lanes, _INDEX), load(lanes, _TRY)
        if lane_bits(attempt > _MOST_TRIES) & busy:
            raise ArithmeticError("no admissible theta is within reach of the drift")
        if len(origins):
            inside = _try_drift(key, scratch, particle, attempt, width) & busy
        else:
            inside = _try_prior(key, scratch, particle, attempt) & busy
        store(lanes, _TRY, attempt + 1)
        busy ^= inside
        while inside:
            lane = np.uint64(trailing_zeros(inside))
            inside &= inside - 1
            place = np.uint64(lanes[_PLACE, lane])
            lanes[_STAGED_PLACE, staged], tries[place] = place, lanes[_TRY, lane] - 1
            for i in range(PARAMETER_COUNT):
                scratch[_STAGED + i, np.uint64(staged)] = scratch[_TRIED + i, lane]
            staged += 1
            if staged == WIDTH:
                waiting, staged = _settle(scratch, lanes, staged, tries, theta, again, waiting), np.int64(0)
