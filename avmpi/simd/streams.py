"""Counter-based random numbers: a pure function of seed, purpose, beat, particle and draw.

So a particle gets the same numbers on any rank or thread, and a second pass can make it again from its index.
The generator is Threefry-4x32 with 13 rounds (Salmon et al., SC11), which needs only adds, rotations and xors.
Each function on lanes has a scalar twin here, whose name begins with `plain_`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.simd.compiling import inline, kernel, plain
from avmpi.simd.lane_math import log, sin_cos
from avmpi.simd.lanes import (
    Floats,
    Ints,
    as_floats,
    as_ints,
    rotate,
    spread_like,
    sqrt,
    to_floats,
)


class Stream(NamedTuple):
    """The generator's key, as four 32-bit words."""

    seed_low: int
    seed_high: int
    purpose: int
    beat: int


def stream(seed: int, purpose: int, beat: int) -> Stream:
    """Return the key of the random numbers for one seed, purpose and beat."""
    return Stream(seed & _WORD, seed >> 32, int(purpose), int(beat))


_WORD = 0xFFFFFFFF
# Threefry's constants, from Salmon et al.
_PARITY = 0x1BD11BDA
_ROUNDS = 13
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_UNIT = 2.0**-23


@plain
def plain_words(key: Stream, particle: int, draw: int, part: int) -> tuple[int, int, int, int]:
    """Return four random 32-bit words for the counter (particle, draw, part)."""
    keys = (key[0], key[1], key[2], key[3], _PARITY ^ key[0] ^ key[1] ^ key[2] ^ key[3])
    a, b, c, d = np.uint32(particle + keys[0]), np.uint32(draw + keys[1]), np.uint32(part + keys[2]), np.uint32(keys[3])
    for step in range(_ROUNDS):
        first, second = _ROTATIONS[step % 8]
        a, c = np.uint32(a + b), np.uint32(c + d)
        b, d = np.uint32((d << second | d >> 32 - second) ^ c), np.uint32((b << first | b >> 32 - first) ^ a)
        if step % 4 == 3:
            turn = step // 4 + 1
            a, b = np.uint32(a + keys[turn % 5]), np.uint32(b + keys[(turn + 1) % 5])
            c, d = np.uint32(c + keys[(turn + 2) % 5]), np.uint32(d + keys[(turn + 3) % 5] + turn)
    return np.int64(a), np.int64(d), np.int64(c), np.int64(b)  # type: ignore[return-value]


@plain
def plain_uniform(word: int) -> float:
    """Convert a random word to a uniform number strictly between 0 and 1."""
    return ((word >> 9) + 0.5) * _UNIT


@plain
def plain_normal_pair(radius_word: int, angle_word: int) -> tuple[float, float]:
    """Convert two random words to two standard normals, by the Box-Muller transform.

    The angle covers half a turn, and a spare bit chooses the half.
    """
    radius, angle = math.sqrt(-2 * math.log(plain_uniform(radius_word))), (plain_uniform(angle_word) - 0.5) * math.pi
    return radius * math.sin(angle), radius * math.cos(angle) * (1 - 2 * (angle_word & 1))


@plain
def plain_normals(key: Stream, particle: int, draw: int, part: int) -> tuple[float, float, float, float]:
    """Return four standard normals for the counter (particle, draw, part)."""
    a, b, c, d = plain_words(key, particle, draw, part)
    return plain_normal_pair(a, b) + plain_normal_pair(c, d)


def uniforms(key: Stream, first: int, count: int, draw: int) -> NDArray[np.float64]:
    """Return a row of two uniforms in [0, 1), of 53 bits each, for each of `count` consecutive indices."""
    values = np.empty((count, 2))
    _fill_pairs(key, first, draw, values)
    return values


@kernel
def _fill_pairs(key: Stream, first: int, draw: int, values: NDArray[np.float64]) -> None:
    for i in range(len(values)):
        a, b, c, d = plain_words(key, first + i, draw, 0)
        values[i, 0], values[i, 1] = (a << 21 | b >> 11) * 2.0**-53, (c << 21 | d >> 11) * 2.0**-53


@inline
def _mix(a: Ints, b: Ints, c: Ints, d: Ints, rotations: tuple[int, int]) -> tuple[Ints, Ints, Ints, Ints]:
    """Apply one round of Threefry."""
    a, c = a + b, c + d
    return a, rotate(d, rotations[1]) ^ c, c, rotate(b, rotations[0]) ^ a


@inline
def _four_rounds(a: Ints, b: Ints, c: Ints, d: Ints, first: int) -> tuple[Ints, Ints, Ints, Ints]:
    a, b, c, d = _mix(a, b, c, d, _ROTATIONS[first])
    a, b, c, d = _mix(a, b, c, d, _ROTATIONS[first + 1])
    a, b, c, d = _mix(a, b, c, d, _ROTATIONS[first + 2])
    return _mix(a, b, c, d, _ROTATIONS[first + 3])


@inline
def words(key: Stream, particle: Ints, draw: Ints, part: Ints | int) -> tuple[Ints, Ints, Ints, Ints]:
    """Return four random 32-bit words in each lane, as `plain_words` does."""
    k0, k1, k2, k3 = key
    k4 = _PARITY ^ k0 ^ k1 ^ k2 ^ k3
    zero = spread_like(particle, 0)
    a, b, c, d = _four_rounds(particle + k0, draw + k1, zero + (part + k2), zero + k3, np.int64(0))
    a, b, c, d = _four_rounds(a + k1, b + k2, c + k3, d + (k4 + 1), np.int64(4))
    a, b, c, d = _four_rounds(a + k2, b + k3, c + k4, d + (k0 + 2), np.int64(0))
    a, d, c, b = _mix(a + k3, b + k4, c + k0, d + (k1 + 3), _ROTATIONS[4])
    return a, b, c, d


@inline
def uniform(word: Ints) -> Floats:
    """Convert random words to uniform numbers, as `plain_uniform` does."""
    return (to_floats(word >> 9) + 0.5) * _UNIT


@inline
def normal_pair(radius_word: Ints, angle_word: Ints) -> tuple[Floats, Floats]:
    """Convert two random words to two standard normals in each lane, as `plain_normal_pair` does."""
    radius = sqrt(log(uniform(radius_word)) * -2.0)
    sin, cos = sin_cos((to_floats(angle_word >> 9) + (0.5 - 2.0**22)) * (_UNIT * math.pi))
    return radius * sin, as_floats(as_ints(radius * cos) ^ (angle_word << 31))


@inline
def normals(key: Stream, particle: Ints, draw: Ints, part: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return four standard normals in each lane, as `plain_normals` does."""
    a, b, c, d = words(key, particle, draw, part)
    return normal_pair(a, b) + normal_pair(c, d)
