"""Systematic resampling over all ranks, in integers, so that the result cannot depend on who holds what."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.ranks import Ranks, share
from avmpi.simd.compiling import kernel
from avmpi.simd.lane_math import LOG2_E, exp2
from avmpi.simd.lanes import WIDTH, load, store, truncate

WEIGHT_BITS = 30  # the heaviest particle weighs 2**30, so the weights of 2**32 particles fit in 63 bits
SQUARE_SHIFT = 15  # squares are of weights shortened by this, to fit too


class SystematicGrid(NamedTuple):
    """The evenly spaced `points` of systematic resampling, on the cumulative weight.

    Point j is at `(offset + j * total) // points`. These are Python's integers: the products need up to 94 bits.
    """

    total: int
    points: int
    offset: int  # 0 <= offset < total

    @classmethod
    def at(cls, uniform: float, total: int, points: int) -> "SystematicGrid":
        """Offset by `uniform` of the spacing. The product is taken in integers, since a float would round it."""
        numerator, denominator = float(uniform).as_integer_ratio()
        return cls(total, points, numerator * total // denominator)

    def points_below(self, cumulative: int) -> int:
        return -((self.offset - cumulative * self.points) // self.total)

    def cursor(self, cumulative: int) -> tuple[int, int, int, int, int]:
        """The first point at or above `cumulative`, with what a kernel needs to step on from it in 64 bits."""
        position = self.offset + self.points_below(cumulative) * self.total
        return *divmod(position, self.points), *divmod(self.total, self.points), self.points


class Parents(NamedTuple):
    """The distinct parents of a run of slots. Each fills the slots from its `first_slot` to the next one's."""

    rows: NDArray[np.int32]
    first_slot: NDArray[np.int64]


@kernel
def to_integer_weights(
    log_weight: NDArray[np.float32], largest: float, weight: NDArray[np.int32]
) -> tuple[int, int, int]:
    """Fill `weight`; both arrays are whole rows of lanes. Returns its sum, its sum of squares, and the count of NaN."""
    if len(weight) != len(log_weight) or len(weight) % WIDTH:
        raise ValueError("the weights are not whole rows of lanes")
    for row in range(len(log_weight) // WIDTH):
        store(weight, row, truncate(exp2((load(log_weight, row) - largest) * LOG2_E) * 2.0**WEIGHT_BITS))
    total = squares = dropped = 0
    for i in range(len(weight)):
        total += weight[i]
        squares += (weight[i] >> SQUARE_SHIFT) ** 2
        dropped += log_weight[i] != log_weight[i]
    return total, squares, dropped


@kernel
def count_offspring(
    weight: NDArray[np.int32], cumulative: int, cursor: tuple[int, int, int, int, int], counts: NDArray[np.uint32]
) -> None:
    """Each particle's offspring: the points that fall on it, where the weights before these add up to `cumulative`."""
    if len(counts) != len(weight):
        raise ValueError("there must be a count for each weight")
    point, remainder, stride, stride_remainder, points = cursor
    for i in range(len(weight)):
        cumulative += weight[i]
        count = 0
        while point < cumulative:
            carry = remainder + stride_remainder >= points
            point, remainder = point + stride + carry, remainder + stride_remainder - carry * points
            count += 1
        counts[i] = count


@kernel
def find_parents(
    first_slot: NDArray[np.int64], copies: int, first: int, parent_of: NDArray[np.int32], parent: int
) -> None:
    """The parent of each of the consecutive particles from `first`, whose own is `parent`."""
    if not 0 <= parent < len(first_slot):
        raise ValueError("the first particle has no parent")
    place = 0
    while place < len(parent_of):
        stop = (
            len(parent_of)
            if parent + 1 == len(first_slot)
            else min(first_slot[parent + 1] * copies - first, len(parent_of))
        )
        for i in range(place, stop):
            parent_of[i] = parent
        place, parent = stop, parent + 1


def routes(first_slot: NDArray[np.int64], stop_slot: int, slots: int, size: int) -> tuple[NDArray[np.int64], ...]:
    """For each rank, the first of these parents that it needs and how many. They fill slots up to `stop_slot`."""
    edges = np.arange(size + 1, dtype=np.int64) * slots // size
    if len(first_slot) == 0:
        return np.zeros(size, np.int64), np.zeros(size, np.int64)
    low, high = np.maximum(edges[:-1], first_slot[0]), np.minimum(edges[1:], stop_slot)
    starts = np.searchsorted(first_slot, low, side="right") - 1
    return starts, np.where(low < high, np.searchsorted(first_slot, high) - starts, 0)


def exchange(ranks: Ranks, chosen: Parents, stop_slot: int, slots: int) -> Parents:
    """Move parents to the ranks that own their slots. A parent travels once to each rank that needs it."""
    starts, sending = routes(chosen.first_slot, stop_slot, slots, ranks.size)
    receiving, most_rows = ranks.alltoall_counts(sending), len(share(slots, 0, ranks.size)) + 1
    return Parents(*(ranks.alltoall_rows(part, starts, sending, receiving, most_rows) for part in chosen))
