"""Running as many blocks of lanes side by side as this processor has registers for.

A chain of dependent instructions on one block leaves AVX-512 half idle. AVX2 already splits a block in two, and a
second block would only spill its registers. No lane's result depends on the choice.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from avmpi.simd.compiling import cpu_features, inline
from avmpi.simd.lanes import WIDTH, Ints, joined, lane_numbers, lanes_of
from avmpi.simd.moving import lanes_from

BLOCKS_TOGETHER = 2 if "+avx512f" in cpu_features() else 1


@intrinsic
def _side_by_side(_: Any, a: Any, b: Any) -> Any:
    wide = lanes_of(types.UniTuple(types.Array(a.scalar, 1, "C"), 2))
    return wide(a, b), lambda context, builder, signature, values: joined(builder, values)


@inline
def blocks_from(blocks: NDArray[Any], first: int) -> tuple[NDArray[Any], ...]:
    """Return the blocks that run together from this one on. The last stands in for any that is not there."""
    if BLOCKS_TOGETHER == 1:
        return (blocks[first],)
    return blocks[first], blocks[min(first + 1, len(blocks) - 1)]


@inline
def all_lanes_from(values: NDArray[np.int32], first: int) -> Ints:
    """Do as `lanes_from` does, for all the blocks that run together."""
    if BLOCKS_TOGETHER == 1:
        return lanes_from(values, first)
    return _side_by_side(lanes_from(values, first), lanes_from(values, first + WIDTH))


@inline
def all_lane_numbers() -> Ints:
    """Number the lanes of all the blocks that run together."""
    if BLOCKS_TOGETHER == 1:
        return lane_numbers()
    return _side_by_side(lane_numbers(), lane_numbers() + WIDTH)
