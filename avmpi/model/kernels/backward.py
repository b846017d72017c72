"""Exact backward sampling under a Gaussian drift, on lanes.

For each later sample y, draw candidate j with probability proportional to w[j] * N(y | theta[j], covariance).
In whitened coordinates its logarithm is `log w[j] - |z[j]|^2 / 2 + z[j] . y` plus a constant, so a pair costs twelve
multiply-adds and an exponential. Every sum has a fixed order, and a draw does not depend on its neighbours.
"""

import math

import numpy as np
from numpy.typing import NDArray

from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particles import as_rows
from avmpi.simd.compiling import inline, kernel, part
from avmpi.simd.lane_math import LOG2_E, exp2, log
from avmpi.simd.lanes import (
    WIDTH,
    Floats,
    aligned,
    blocks_for,
    largest,
    load,
    maximum,
    multiply_add,
    spread,
    store,
    total,
    where,
)

Rows = NDArray[np.float32]

BIAS = PARAMETER_COUNT  # the row after a block's coordinates
FEATURES = PARAMETER_COUNT + 1
_TILE = 4  # later samples that share each load of the candidates
_GROUP = 16  # blocks to a partial sum, so that a draw scans few values
_IMPOSSIBLE = -1e30  # a finite stand-in for the log of a weight of zero


def whiten(rows: Rows, weight: NDArray[np.float32], centre: Rows, inverse_root: Rows) -> Rows:
    """Return blocks of lanes with each row's whitened theta z, and its bias `log w - |z|^2 / 2`.

    Both are scaled so that `exp2` can be used in place of `exp`.
    """
    if len(weight) != len(rows) or min(rows.shape[1], len(centre), *inverse_root.shape) < PARAMETER_COUNT:
        raise ValueError("each row needs a weight and a whole theta")
    features = aligned((2 * blocks_for(-(-len(rows) // 2)), FEATURES, WIDTH), np.float32)
    _whiten(rows, weight, centre, inverse_root, features)
    return features


def as_feature_rows(features: Rows, count: int) -> Rows:
    """Convert `whiten`'s blocks to a row of sixteen values for each of the first `count`. The last three are spare."""
    return as_rows(np.pad(features, ((0, 0), (0, WIDTH - FEATURES), (0, 0))), count)


def coordinates(feature_rows: Rows) -> Rows:
    """Return the whitened coordinates in these rows, without their scaling."""
    return feature_rows[:, :PARAMETER_COUNT] * np.float32(1 / math.sqrt(LOG2_E))


def choose(
    candidates: Rows, later: Rows, uniforms: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Pick a candidate for each later sample. Also return the log of its total chance, up to a constant of its own.

    `candidates` come from `whiten`, and `later` are whitened rows. Equal rows share their work.
    """
    if not len(candidates) or len(uniforms) != len(later) or later.shape[1] < PARAMETER_COUNT:
        raise ValueError("there must be a candidate, and a whole theta and a uniform for each later sample")
    picks, log_totals = np.empty(len(later), np.int64), np.empty(len(later))
    logits = aligned((len(candidates), _TILE, WIDTH), np.float32)
    sums, tile = np.empty(-(-len(candidates) // _GROUP)), np.zeros((_TILE, PARAMETER_COUNT), np.float32)
    order, starts = np.argsort(later[:, 0]), np.empty(_TILE + 1, np.int64)
    _choose(candidates, later.take(order, axis=0), uniforms[order], picks, log_totals, logits, sums, tile, starts)
    picks[order], log_totals[order] = picks.copy(), log_totals.copy()
    return picks, log_totals


@kernel
def _whiten(rows: Rows, weight: NDArray[np.float32], centre: Rows, inverse_root: Rows, features: Rows) -> None:
    for block in range(len(features)):
        first = block * FEATURES
        for row in range(FEATURES):
            store(features, first + row, 0.0)
        for lane in range(min(WIDTH, len(rows) - block * WIDTH)):
            for i in range(PARAMETER_COUNT):
                features[block, i, lane] = rows[block * WIDTH + lane, i] - centre[i]
            features[block, BIAS, lane] = weight[block * WIDTH + lane]
        squares = spread(0.0)
        for i in range(PARAMETER_COUNT - 1, -1, -1):  # the root is triangular, so this works in place
            z = spread(0.0)
            for k in range(i + 1):
                z = multiply_add(load(features, first + k), inverse_root[i, k], z)
            store(features, first + i, z * math.sqrt(LOG2_E))
            squares = multiply_add(z, z, squares)
        weights = load(features, first + BIAS)
        store(features, first + BIAS, where(weights > 0.0, (log(weights) - squares * 0.5) * LOG2_E, _IMPOSSIBLE))


@inline
def _add_products(sums: tuple[Floats, ...], z: Floats, tile: Rows, i: int) -> tuple[Floats, ...]:
    """Add coordinate `i`'s term to the logits of a tile's four later samples."""
    return (
        multiply_add(z, tile[0, i], sums[0]),
        multiply_add(z, tile[1, i], sums[1]),
        multiply_add(z, tile[2, i], sums[2]),
        multiply_add(z, tile[3, i], sums[3]),
    )


@inline
def _keep(logits: Rows, block: int, sums: tuple[Floats, ...], best: tuple[Floats, ...]) -> tuple[Floats, ...]:
    """Store a block's logits for a tile's four later samples, and return their updated maxima."""
    for member in range(_TILE):
        store(logits, block * _TILE + member, sums[member])
    return maximum(best[0], sums[0]), maximum(best[1], sums[1]), maximum(best[2], sums[2]), maximum(best[3], sums[3])


@part
def _draw(logits: Rows, member: int, sums: NDArray[np.float64], point: float) -> int:
    """Return the candidate at which the cumulative chance passes `point`. `logits` holds chances by now."""
    group = 0
    while group < len(sums) - 1 and point >= sums[group]:
        point -= sums[group]
        group += 1
    last_real = group * _GROUP * WIDTH
    for block in range(group * _GROUP, min((group + 1) * _GROUP, len(logits))):
        for lane in range(WIDTH):
            if logits[block, member, lane] > 1e-25:
                last_real = block * WIDTH + lane
                point -= logits[block, member, lane]
                if point < 0:
                    return last_real
    return last_real  # rounding left the point just past the group's end


@kernel
def _choose(
    candidates: Rows,
    later: Rows,
    uniforms: NDArray[np.float64],
    picks: NDArray[np.int64],
    log_totals: NDArray[np.float64],
    logits: Rows,
    sums: NDArray[np.float64],
    tile: Rows,
    starts: NDArray[np.int64],
) -> None:
    """Fill `picks` and `log_totals`, for a tile of four distinct later samples at a time."""
    sample = 0
    while sample < len(later):
        for member in range(_TILE):
            starts[member], same = sample, sample < len(later)
            for i in range(PARAMETER_COUNT if same else 0):
                tile[member, i] = later[sample, i]
            while same:
                sample += 1
                same = sample < len(later)
                for i in range(PARAMETER_COUNT):
                    same = same and later[sample, i] == tile[member, i]
        starts[_TILE] = sample

        low = spread(_IMPOSSIBLE)
        best = (low, low, low, low)
        for block in range(0, len(candidates), 2):
            bias, next_bias = (
                load(candidates, block * FEATURES + BIAS),
                load(candidates, (block + 1) * FEATURES + BIAS),
            )
            these, those = (bias, bias, bias, bias), (next_bias, next_bias, next_bias, next_bias)
            for i in range(PARAMETER_COUNT):
                these = _add_products(these, load(candidates, block * FEATURES + i), tile, i)
                those = _add_products(those, load(candidates, (block + 1) * FEATURES + i), tile, i)
            best = _keep(logits, block + 1, those, _keep(logits, block, these, best))

        for member in range(_TILE):
            if starts[member] == starts[member + 1]:
                break
            peak, whole = largest(best[member]), 0.0
            for group in range(len(sums)):
                partial = spread(0.0)
                for block in range(group * _GROUP, min((group + 1) * _GROUP, len(candidates))):
                    value = exp2(load(logits, block * _TILE + member) - peak)
                    store(logits, block * _TILE + member, value)
                    partial += value
                sums[group] = total(partial)
                whole += sums[group]
            for each in range(starts[member], starts[member + 1]):
                picks[each] = _draw(logits, member, sums, uniforms[each] * whole)
                log_totals[each] = math.log(whole) + peak / LOG2_E
