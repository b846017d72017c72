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
def _decay_per_rest(block: ThetaBlock, curve: int) -> Floats:
    return exp2((-ROLE_REST_STEP_MS * LOG2_E) / load(block, curve + 2))


@inline
def admissible(block: ThetaBlock) -> Mask:
    """Tell in which lanes theta is inside the bounds, and the pathways keep their roles."""
    r_fp, r_sp, d_fp, d_sp = load(block, R_FP + 1), load(block, R_SP + 1), load(block, D_FP + 1), load(block, D_SP + 1)
    r_gap, d_gap = (load(block, R_FP) + r_fp) - (load(block, R_SP) + r_sp), load(block, D_SP) - load(block, D_FP)
    r_fp_ratio, r_sp_ratio = _decay_per_rest(block, np.int64(R_FP)), _decay_per_rest(block, np.int64(R_SP))
    d_fp_ratio, d_sp_ratio = _decay_per_rest(block, np.int64(D_FP)), _decay_per_rest(block, np.int64(D_SP))
    r_swaps = d_swaps = spread(0)
    for _ in range(ROLE_RESTS):
        r_swaps = where(r_fp - r_gap > r_sp, r_swaps + 1, r_swaps)
        d_swaps = where(d_gap + d_sp < d_fp, d_swaps + 1, d_swaps)
        r_fp, r_sp, d_fp, d_sp = r_fp * r_fp_ratio, r_sp * r_sp_ratio, d_fp * d_fp_ratio, d_sp * d_sp_ratio
    holds = (r_swaps <= MOST_ROLE_SWAPS) & (d_swaps <= MOST_ROLE_SWAPS)
    for i in range(PARAMETER_COUNT):
        holds &= (load(block, i) >= LOWER[i]) & (load(block, i) <= UPPER[i])
    return holds
