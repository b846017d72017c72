"""Tell which of sixteen thetas are admissible. `model.parameters` is the plain twin."""

import numpy as np
from numpy.typing import NDArray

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
    UPPER,
)
from avmpi.simd.compiling import inline
from avmpi.simd.lane_math import LOG2_E, exp2
from avmpi.simd.lanes import Floats, Mask, load, spread, where

ThetaBlock = NDArray[np.float32]
"""Sixteen thetas, with a row for each parameter."""


@inline
def _keeps_role(block: ThetaBlock, longer: int, shorter: int, gap: Floats, sign: float) -> Mask:
    """Tell where `gap + sign * (decay of the longer curve - decay of the shorter)` is negative at few enough rests."""
    a, b = load(block, longer + 1) * sign, load(block, shorter + 1) * sign
    a_ratio = exp2((-ROLE_REST_STEP_MS * LOG2_E) / load(block, longer + 2))
    b_ratio = exp2((-ROLE_REST_STEP_MS * LOG2_E) / load(block, shorter + 2))
    swaps = spread(0)
    for _ in range(ROLE_RESTS):
        swaps = where(gap + a < b, swaps + 1, swaps)
        a, b = a * a_ratio, b * b_ratio
    return swaps <= MOST_ROLE_SWAPS


@inline
def admissible(block: ThetaBlock) -> Mask:
    """Tell in which lanes theta is inside the bounds, and the pathways keep their roles."""
    r_fp, r_sp, d_fp, d_sp = np.int64(R_FP), np.int64(R_SP), np.int64(D_FP), np.int64(D_SP)
    longest_fast, longest_slow = load(block, r_fp) + load(block, r_fp + 1), load(block, r_sp) + load(block, r_sp + 1)
    holds = _keeps_role(block, r_fp, r_sp, longest_fast - longest_slow, -1.0)
    holds &= _keeps_role(block, d_sp, d_fp, load(block, d_sp) - load(block, d_fp), 1.0)
    for i in range(PARAMETER_COUNT):
        holds &= (load(block, i) >= LOWER[i]) & (load(block, i) <= UPPER[i])
    return holds
