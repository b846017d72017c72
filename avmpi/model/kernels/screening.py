"""Screen sixteen tries of a drift at once for those that may keep the bounds.

Each parameter is scaled to a whole number of levels, so that its bounds lie just inside 0 and 2**15. A 16-bit value
that leaves them then has its top bit set, and a lane holds a pair of parameters. The screen passes every try that keeps
the bounds, and very few others. The exact check follows, so the screen changes no result and needs no twin.
"""

import numpy as np
from numpy.typing import NDArray

from avmpi.model.drift import POOL_TRIES
from avmpi.model.kernels.parameters import ThetaBlock
from avmpi.model.parameters import LOWER, PARAMETER_COUNT, UPPER
from avmpi.simd.compiling import inline
from avmpi.simd.lanes import WIDTH, Floats, Ints, Mask, lane_bits, load, spread, store, truncate, where
from avmpi.simd.moving import load_at, lowest_bit

PAIRS = PARAMETER_COUNT // 2
_LIST_WORDS = POOL_TRIES + WIDTH  # a list's start is repeated at its end, so that a load need not wrap round
POOL_SHAPE = (2, PAIRS, _LIST_WORDS)

_MARGIN_LEVELS = 4  # more than the rounding of an origin and two half steps can add up to
_LEVELS_PER_MS = (2**15 - 2 * _MARGIN_LEVELS) / (UPPER - LOWER)
_TOP_BITS = ~0x7FFF7FFF

Pairs = NDArray[np.int32]
"""Pairs of parameters in levels: `low + 2**16 * high`. Their sums are exact, since `low` may be negative."""


@inline
def _paired(low_ms: Floats, high_ms: Floats, pair: int) -> Ints:
    return truncate(low_ms * _LEVELS_PER_MS[pair]) + (truncate(high_ms * _LEVELS_PER_MS[PAIRS + pair]) << 16)


@inline
def store_half_steps(pool: Pairs, first: int, half_steps: ThetaBlock, width: float) -> None:
    """Store sixteen half steps, multiplied by `width`, from place `first` on. List B follows list A."""
    own_list, row = pool[first // POOL_TRIES], first % POOL_TRIES // WIDTH
    for pair in range(PAIRS):
        levels = _paired(load(half_steps, pair) * width, load(half_steps, PAIRS + pair) * width, pair)
        store(own_list[pair], row, levels)
        store(own_list[pair], POOL_TRIES // WIDTH, load(own_list[pair], 0))


@inline
def store_origins(levels: Pairs, number: int, origins: ThetaBlock, subtracts: Mask) -> None:
    """Store sixteen origins as block `number` of `levels`. One that `subtracts` its steps is mirrored instead."""
    for pair in range(PAIRS):
        above_lower = _paired(
            load(origins, pair) - LOWER[pair], load(origins, PAIRS + pair) - LOWER[PAIRS + pair], pair
        )
        above_zero = above_lower + _MARGIN_LEVELS * (1 + 2**16)
        store(levels, number * PAIRS + pair, where(subtracts, ~_TOP_BITS - above_zero, above_zero))


@inline
def tries_outside(pool: Pairs, levels: Pairs, place: int, a: int, b: int) -> int:
    """Count the tries that surely leave the bounds, up to sixteen, before one that may not.

    They begin with half steps `a` and `b`, and `place` is that of the origin in `levels`.
    """
    bits = spread(0)
    for pair in range(PAIRS):
        step = load_at(pool, pair * _LIST_WORDS + a) + load_at(pool, (PAIRS + pair) * _LIST_WORDS + b)
        bits |= step + levels[place // WIDTH, pair, place % WIDTH]
    return lowest_bit(lane_bits((bits & _TOP_BITS) == 0) | 1 << WIDTH)
