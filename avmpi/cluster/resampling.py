"""Systematic resampling over all ranks (Kitagawa, J Comput Graph Stat 5:1, 1996).

For one uniform u, N points lie at `(u + j) * total / N` on the cumulative weight. A particle has one offspring for each
point that falls on its weight. Weights are integers, whose sums are exact, so the result does not depend on how the
particles are divided among ranks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.simd.compiling import kernel
from avmpi.simd.lane_math import LOG2_E, exp2
from avmpi.simd.lanes import WIDTH, load, store, truncate

WEIGHT_BITS = 30  # the heaviest particle weighs 2**30, so the weights of 2**32 particles fit in 63 bits
SQUARE_SHIFT = 15  # weights are shifted right by this before squaring, so that their squares' sum fits too


class SystematicGrid(NamedTuple):
    """The evenly spaced `points` of systematic resampling, on the cumulative weight.

    Point j is at `(offset + j * total) // points`. These are Python's integers: the products need up to 94 bits.
    """

    total: int
    points: int
    offset: int  # 0 <= offset < total

    @classmethod
    def at(cls, uniform: float, total: int, points: int) -> "SystematicGrid":
        """Return the grid that is offset by `uniform` times the spacing. Integers keep the product exact."""
        numerator, denominator = float(uniform).as_integer_ratio()
        return cls(total, points, numerator * total // denominator)

    def points_below(self, cumulative: int) -> int:
        """Return how many points lie below this cumulative weight."""
        return -((self.offset - cumulative * self.points) // self.total)

    def select(self, weight: NDArray[np.int32], cumulative: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the places of the particles that have offspring, and the edges of their points.

        The offspring of `places[i]` are the points from `edges[i]` to `edges[i + 1]`. `cumulative` is the sum of all
        earlier weights.
        """
        first_point = self.points_below(cumulative)
        ahead = self.offset + first_point * self.total - cumulative * self.points
        places, edges = np.empty(len(weight), np.int64), np.empty(len(weight) + 1, np.int64)
        edges[0] = 0
        count = _select(weight, self.total, self.points, ahead, places, edges[1:])
        return places[:count], edges[: count + 1] + first_point


@kernel
def to_integer_weights(
    log_weight: NDArray[np.float32], largest: float, weight: NDArray[np.int32]
) -> tuple[int, int, int]:
    """Fill `weight`, and return its sum, its sum of squares, and the count of NaN among the log weights.

    Both arrays are whole rows of lanes, and may be the same memory.
    """
    if len(weight) != len(log_weight) or len(weight) % WIDTH:
        raise ValueError("the weights are not whole rows of lanes")
    total = squares = dropped = 0
    for i in range(len(weight)):
        dropped += log_weight[i] != log_weight[i]
    for row in range(len(log_weight) // WIDTH):
        store(weight, row, truncate(exp2((load(log_weight, row) - largest) * LOG2_E) * 2.0**WEIGHT_BITS))
    for i in range(len(weight)):
        total += weight[i]
        squares += (weight[i] >> SQUARE_SHIFT) ** 2
    return total, squares, dropped


@kernel
def _select(
    weight: NDArray[np.int32], total: int, points: int, ahead: int, places: NDArray[np.int64], ends: NDArray[np.int64]
) -> int:
    """Fill `places` and `ends`, and return their count. The first point lies `ahead / points` into the weights.

    `ceil((cumulative * points - ahead) / total)` points lie below a cumulative weight. Floats give that quotient to the
    nearest whole number. Its remainder is then small, and so is exact even though the unsigned products wrap round.
    """
    count, cumulative, before = 0, 0, np.int64(0)
    per_weight, start = points / total, 0.5 - ahead / total
    for i in range(len(weight)):
        cumulative += weight[i]
        nearest = np.int64(cumulative * per_weight + start)
        remainder = np.uint64(cumulative) * np.uint64(points) - np.uint64(nearest) * np.uint64(total) - np.uint64(ahead)
        below = nearest + (np.int64(remainder) > 0)
        places[np.uint64(count)], ends[np.uint64(count)] = i, below
        count, before = count + int(below > before), below  # without a branch, which could not be predicted
    return count
