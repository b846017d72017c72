"""Following a pathway's latency through a window: the time from the atrial impulse that causes a beat to that beat.

No one knows which impulse that is. But how the latency goes up and down from beat to beat can be told from the RR
intervals, up to a few possible curves. At the right curve and the right level, an atrial impulse lies just where most
beats need one. Curve and level are the state of a hidden Markov model, which takes a block of beats at a step.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.simd.compiling import plain

LEVEL_STEP_MS = 15.0
LEVELS_MS = LEVEL_STEP_MS * np.arange(-4, 100)
BLOCK_BEATS = 8

_LOWEST_MS, _LEVELS = float(LEVELS_MS[0]), len(LEVELS_MS)
_WIDEST_SD_MS, _LEAST_SHARE = 70.0, 0.02  # a vaguer curve fits any level alike
_REACH_SDS, _STEPS_PER_SD = 3.5, 32
_BELL = np.exp(-(((np.arange(128) + 0.5) / _STEPS_PER_SD) ** 2) / 2).astype(np.float32) / np.float32(math.tau**0.5)
# The chances at each block of a step to either next level, of another curve, and of a jump: steady, or on the move.
_MOVEMENTS = ((0.004, 0.002, 0.0005), (0.25, 0.04, 0.015))
_LEAST_STATE_CHANCE = 0.002  # that counts towards a beat's cause

Array = NDArray[np.float64]
Floats = NDArray[np.float32]


class Curves(NamedTuple):
    """By beat and curve: the latency less the level, its sd, and the `share` of such beats that this pathway makes."""

    shift_ms: Floats
    sd_ms: Floats
    share: Floats


class Atria(NamedTuple):
    """`cycle_ms` is the mean interval of the activations `time_ms`."""

    time_ms: Array
    cycle_ms: float


class Followed(NamedTuple):
    """By block. `gain` is the log of how much better than chance the earlier blocks predicted its beats' timing.

    `chances` are by curve and level, given all blocks.
    """

    gain: Array
    chances: Floats
    steady_chance: float


def predict(beat_ms: Array, atria: Atria, curves: Curves, prior: Floats) -> float:
    """The whole `gain` of `follow` alone."""
    fits = _fits(beat_ms, atria, curves)
    return float(np.logaddexp(*(_forwards(fits, prior, *movement)[0].sum() for movement in _MOVEMENTS)) - math.log(2))


def follow(beat_ms: Array, atria: Atria, curves: Curves, prior: Floats) -> Followed:
    """`prior` has a chance for each of LEVELS_MS."""
    fits = _fits(beat_ms, atria, curves)
    (steady_gain, steady), (moving_gain, moving) = (_forwards(fits, prior, *movement) for movement in _MOVEMENTS)
    so_far = np.logaddexp(np.cumsum(steady_gain), np.cumsum(moving_gain))
    steady_chance = np.float32(math.exp(steady_gain.sum() - so_far[-1]))
    for chances, movement in zip((steady, moving), _MOVEMENTS, strict=True):
        _backwards(chances, fits, prior, *movement)
    chances = steady_chance * steady + (1 - steady_chance) * moving
    return Followed(np.diff(so_far, prepend=math.log(2)), chances, float(steady_chance))


def _fits(beat_ms: Array, atria: Atria, curves: Curves) -> Floats:
    if any(each.shape != (len(beat_ms), curves.share.shape[1]) for each in curves):
        raise ValueError("each curve needs a value for each beat")
    fits = np.ones((-(-len(beat_ms) // BLOCK_BEATS), curves.share.shape[1], _LEVELS), np.float32)
    _fill_fits(
        beat_ms, atria.time_ms, _first_in_reach(beat_ms, atria), atria.cycle_ms, *curves, fits, fits[0, 0].copy()
    )
    return fits


def _first_in_reach(beat_ms: Array, atria: Atria) -> NDArray[np.intp]:
    return np.searchsorted(atria.time_ms, beat_ms - LEVELS_MS[-1] - 500)


@plain
def _fill_fits(
    beat_ms: Array,
    atrial_ms: Array,
    firsts: NDArray[np.intp],
    cycle_ms: float,
    shift_ms: Floats,
    sd_ms: Floats,
    share: Floats,
    fits: Floats,
    fit: Floats,
) -> None:
    """Multiply in each beat's likelihood ratio, against atria that have nothing to do with it."""
    for beat in range(len(beat_ms)):
        for curve in range(share.shape[1]):
            sd, own_share = sd_ms[beat, curve] / LEVEL_STEP_MS, share[beat, curve]
            if not (0 < sd < _WIDEST_SD_MS / LEVEL_STEP_MS and own_share > _LEAST_SHARE):
                continue
            for level in range(_LEVELS):
                fit[level] = 1 - own_share
            height, per_level = np.float32(own_share * cycle_ms / sd_ms[beat, curve]), _STEPS_PER_SD / sd
            for impulse in range(firsts[beat], len(atrial_ms)):
                centre = (beat_ms[beat] - atrial_ms[impulse] - shift_ms[beat, curve] - _LOWEST_MS) / LEVEL_STEP_MS
                if not centre > -_REACH_SDS * sd:
                    break
                for level in range(
                    max(int(centre - _REACH_SDS * sd) + 1, 0), min(int(centre + _REACH_SDS * sd) + 1, _LEVELS)
                ):
                    fit[np.uint64(level)] += (
                        height * _BELL[min(np.uint64(abs(level - centre) * per_level), np.uint64(127))]
                    )
            block = fits[beat // BLOCK_BEATS, curve]
            for level in range(_LEVELS):
                block[level] *= fit[level]


@plain
def _move(source: Floats, target: Floats, across: Floats, step: float, other: float) -> None:
    """To the next levels and to other curves. This is its own reverse."""
    for level in range(_LEVELS):
        across[level] = 0
    stay, aside, same = np.float32(1 - 2 * step), np.float32(step), np.float32(1 - other)
    for curve in range(len(source)):
        before, after = source[curve], target[curve]
        after[0] = before[0] + aside * (before[1] - before[0])
        after[_LEVELS - 1] = before[_LEVELS - 1] + aside * (before[_LEVELS - 2] - before[_LEVELS - 1])
        for level in range(_LEVELS - 2):
            after[level + 1] = stay * before[level + 1] + aside * (before[level] + before[level + 2])
        for level in range(_LEVELS):
            across[level] += after[level] * np.float32(other / len(source))
    for curve in range(len(source)):
        for level in range(_LEVELS):
            target[curve, level] = same * target[curve, level] + across[level]


@plain
def _sum_of_products(a: Floats, b: Floats, across: Floats) -> float:
    for level in range(_LEVELS):
        across[level] = 0
    for curve in range(len(a)):
        for level in range(_LEVELS):
            across[level] += a[curve, level] * b[curve, level]
    total = 0.0
    for level in range(_LEVELS):
        total += across[level]
    return total


def _tempered(fits: Floats) -> Floats:
    """The curves err alike from beat to beat, so a block counts for three quarters of its log likelihood."""
    root = np.sqrt(fits)
    return root * np.sqrt(root)


def _forwards(fits: Floats, prior: Floats, step: float, other: float, jump: float) -> tuple[Array, Floats]:
    if prior.shape != (_LEVELS,):
        raise ValueError("each level needs a prior chance")
    gain, chances = np.empty(len(fits)), np.empty_like(fits)
    start = np.tile(prior / np.float32(fits.shape[1]), (fits.shape[1], 1))
    _filter(fits, _tempered(fits), start, step, other, jump, gain, chances, start.copy(), prior.copy())
    return gain, chances


@plain
def _filter(
    fits: Floats,
    tempered: Floats,
    start: Floats,
    step: float,
    other: float,
    jump: float,
    gain: Array,
    chances: Floats,
    expected: Floats,
    across: Floats,
) -> None:
    for block in range(len(fits)):
        gain[block] = math.log(_sum_of_products(expected, fits[block], across))
        scale = np.float32(1 / _sum_of_products(expected, tempered[block], across))
        for curve in range(len(start)):
            for level in range(_LEVELS):
                chances[block, curve, level] = expected[curve, level] * tempered[block, curve, level] * scale
        _move(chances[block], expected, across, step, other)
        for curve in range(len(start)):
            for level in range(_LEVELS):
                expected[curve, level] += np.float32(jump) * (start[curve, level] - expected[curve, level])


def _backwards(chances: Floats, fits: Floats, prior: Floats, step: float, other: float, jump: float) -> None:
    """Turn the filter's chances into those given all blocks."""
    start = np.tile(prior / np.float32(fits.shape[1]), (fits.shape[1], 1))
    _smooth(chances, _tempered(fits), start, step, other, jump, np.ones_like(start), start.copy(), prior.copy())


@plain
def _smooth(
    chances: Floats,
    tempered: Floats,
    start: Floats,
    step: float,
    other: float,
    jump: float,
    later: Floats,
    weighed: Floats,
    across: Floats,
) -> None:
    for block in range(len(chances) - 1, -1, -1):
        scale = np.float32(1 / _sum_of_products(chances[block], later, across))
        for curve in range(len(start)):
            for level in range(_LEVELS):
                chances[block, curve, level] *= later[curve, level] * scale
                weighed[curve, level] = later[curve, level] * tempered[block, curve, level]
        anew = _sum_of_products(start, weighed, across)
        _move(weighed, later, across, step, other)
        for curve in range(len(start)):
            for level in range(_LEVELS):
                later[curve, level] = np.float32((1 - jump) / anew) * later[curve, level] + np.float32(jump)


def causes(beat_ms: Array, atria: Atria, curves: Curves, followed: Followed) -> Floats:
    """By beat: the chance that this pathway made it, and then the mean and the sd of its latency.

    Last comes by how much the atrial cycle that ended in its cause was longer than the mean.
    """
    sums = np.zeros((len(beat_ms), 4))
    block, curve, level = np.nonzero(followed.chances > _LEAST_STATE_CHANCE)
    states = block, curve, LEVELS_MS[level], followed.chances[block, curve, level]
    _add_causes(beat_ms, atria.time_ms, _first_in_reach(beat_ms, atria), atria.cycle_ms, *curves, *states, sums)
    mean_ms, square, longer_ms = sums[:, 1:].T / np.maximum(sums[:, 0], 1e-30)
    return np.column_stack([sums[:, 0], mean_ms, np.sqrt(np.maximum(square - mean_ms**2, 0)), longer_ms]).astype(
        np.float32
    )


@plain
def _add_causes(
    beat_ms: Array,
    atrial_ms: Array,
    firsts: NDArray[np.intp],
    cycle_ms: float,
    shift_ms: Floats,
    sd_ms: Floats,
    share: Floats,
    blocks: NDArray[np.intp],
    curves: NDArray[np.intp],
    levels_ms: Array,
    chances: Floats,
    sums: Array,
) -> None:
    for state in range(len(blocks)):
        for beat in range(blocks[state] * BLOCK_BEATS, min((blocks[state] + 1) * BLOCK_BEATS, len(beat_ms))):
            sd, own_share = sd_ms[beat, curves[state]], share[beat, curves[state]]
            expected_ms = beat_ms[beat] - levels_ms[state] - shift_ms[beat, curves[state]]
            total = first = second = longer = 0.0
            for impulse in range(max(firsts[beat], 1), len(atrial_ms)):
                if atrial_ms[impulse] < expected_ms - _REACH_SDS * sd:
                    continue
                if not atrial_ms[impulse] < expected_ms + _REACH_SDS * sd:
                    break
                fit = own_share * cycle_ms / sd * _BELL[int(abs(atrial_ms[impulse] - expected_ms) / sd * _STEPS_PER_SD)]
                latency_ms = beat_ms[beat] - atrial_ms[impulse]
                total, first, second = total + fit, first + fit * latency_ms, second + fit * latency_ms * latency_ms
                longer += fit * min(atrial_ms[impulse] - atrial_ms[impulse - 1] - cycle_ms, cycle_ms)
            weight = chances[state] / (total + 1 - own_share)
            sums[beat, 0] += weight * total
            sums[beat, 1] += weight * first
            sums[beat, 2] += weight * second
            sums[beat, 3] += weight * longer
