"""Draw admissible parameters by rejection sampling, from the prior or by a drift (Karlsson et al., 2025).

    prior:  theta ~ Uniform(LOWER, UPPER)
    drift:  theta ~ N(origin, scale * SIGMA)

A particle makes tries 0, 1, 2, ..., and takes the first that is admissible.

A drift needs about ten tries, and fresh normal numbers for each would be most of its cost. So each group of
particles shares a pool of half steps: two lists A and B of independent draws from N(0, SIGMA / 2). Try t of a particle
is the step

    sign * sqrt(scale) * (A[(a + t) mod n] + B[(b + t) mod n])

where n is the length of a list, and the particle's index sets a, b and the sign. After n tries it goes on to a new
pool. No particle uses a half step twice, so its tries are independent, and its theta has exactly the distribution
above. The particles of a group are slightly dependent. Opposite signs keep their mean step as precise as that of
independent particles. Their spread is only as precise as 2n independent steps would make it, which is still far better
than the filter's own precision for a group.
"""

import numpy as np
from numpy.typing import NDArray

from avmpi.model.parameters import LOWER, PARAMETER_COUNT, SIGMA_ROOT, UPPER, admissible
from avmpi.model.particles import Theta, as_blocks, check_places
from avmpi.simd.compiling import plain
from avmpi.simd.streams import Stream, plain_normals, plain_uniform, plain_words

NO_ORIGINS = np.empty((0, PARAMETER_COUNT), np.float32)
POOL_TRIES = 256  # n: a pool of this size stays in the processor's nearest cache
GROUP_PARTICLES = 8192  # enough that drawing their pools costs little
HALF_STEP_ROOT = SIGMA_ROOT / np.sqrt(2)
MOST_TRIES = 10_000_000  # a guard against an endless search, far beyond what any admissible origin needs


def draw_theta(
    key: Stream,
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32] = NO_ORIGINS,
    origin_of: NDArray[np.int32] | None = None,
    scale: float = 1.0,
    *,
    again: bool = False,
) -> Theta:
    """Draw each particle's theta by a drift from `origins[origin_of]`, or from the prior if there are no origins.

    `scale` multiplies the drift's covariance. `tries` holds the number of each particle's first try, and is overwritten
    with that of its successful one. So a second pass gets its theta at once. It says `again`, which lets the kernel
    skip its checks.
    """
    rows = np.empty((len(index), PARAMETER_COUNT), np.float32)
    origin_of = checked_origins(index, tries, origins, origin_of)
    if len(origins):
        _drift(key, index, tries, origins, origin_of, scale**0.5, rows)
    else:
        _draw_from_prior(key, index, tries, rows)
    return as_blocks(rows)


def checked_origins(
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32],
    origin_of: NDArray[np.int32] | None,
) -> NDArray[np.int32]:
    """Check the arguments' sizes, which compiled code does not, and return `origin_of`, or zeros for None."""
    if len(tries) != len(index) or origins.shape[1] < PARAMETER_COUNT:
        raise ValueError("each particle needs a count of tries, and each origin a whole theta")
    origin_of = np.zeros(len(index), np.int32) if origin_of is None else origin_of
    if len(origins):
        check_places(origin_of, len(index), len(origins))
    return origin_of


@plain
def _draw_from_prior(
    key: Stream, index: NDArray[np.uint32], tries: NDArray[np.int32], rows: NDArray[np.float32]
) -> None:
    """Fill `rows` with admissible draws from the uniform prior."""
    tried = np.empty(PARAMETER_COUNT)
    for place in range(len(index)):
        while True:
            for first in range(0, PARAMETER_COUNT, 4):
                for i, word in enumerate(plain_words(key, index[place], tries[place], first // 4), first):
                    tried[i] = LOWER[i] + (UPPER[i] - LOWER[i]) * plain_uniform(word)
            if admissible(tried):
                break
            tries[place] += 1
        for i in range(PARAMETER_COUNT):
            rows[place, i] = tried[i]


@plain
def places_in_pool(index: int) -> tuple[int, int, float]:
    """Return a particle's a, b and sign.

    Neighbours in a group often have the same parent, so they get different pairs of half steps, or opposite signs.
    Particles with the same b - a do meet the same pairs, and so begin as far apart as they can.
    """
    member = index % GROUP_PARTICLES // 2
    lag, start = member % POOL_TRIES, member // POOL_TRIES * (2 * POOL_TRIES**2 // GROUP_PARTICLES)
    a = (start + 97 * lag) % POOL_TRIES  # 97 is odd and near n times the golden section, so it spreads them evenly
    return a, (a + lag) % POOL_TRIES, 1.0 - 2.0 * (index % 2)


@plain
def _fill_pool(key: Stream, group: int, number: int, pool: NDArray[np.float64]) -> None:
    """Draw a group's pool with this number. Its rows are the list A, and then the list B."""
    noise = np.empty(PARAMETER_COUNT)
    for row in range(2 * POOL_TRIES):
        for first in range(0, PARAMETER_COUNT, 4):
            for i, normal in enumerate(plain_normals(key, group * 2 * POOL_TRIES + row, number, first // 4), first):
                noise[i] = normal
        for i in range(PARAMETER_COUNT):
            pool[row, i] = 0.0
            for j in range(i + 1):
                pool[row, i] += HALF_STEP_ROOT[i, j] * noise[j]


@plain
def _drift(
    key: Stream,
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32],
    origin_of: NDArray[np.int32],
    width: float,
    rows: NDArray[np.float32],
) -> None:
    """Fill `rows` with admissible normal steps from the origins. `width` multiplies the steps' sd."""
    tried, pool = np.empty(PARAMETER_COUNT), np.empty((2 * POOL_TRIES, PARAMETER_COUNT))
    done, number = np.zeros(len(index), np.bool_), 0
    while not done.all():
        if number * POOL_TRIES > MOST_TRIES:
            raise ArithmeticError("no admissible theta is within reach of the drift")
        group = np.int64(-1)
        for place in range(len(index)):
            a, b, sign = places_in_pool(np.int64(index[place]))
            while not done[place] and tries[place] // POOL_TRIES == number:
                if index[place] // GROUP_PARTICLES != group:
                    group = np.int64(index[place] // GROUP_PARTICLES)
                    _fill_pool(key, group, number, pool)
                first, second = (a + tries[place]) % POOL_TRIES, POOL_TRIES + (b + tries[place]) % POOL_TRIES
                for i in range(PARAMETER_COUNT):
                    tried[i] = origins[origin_of[place], i] + sign * width * (pool[first, i] + pool[second, i])
                if admissible(tried):
                    done[place] = True
                    for i in range(PARAMETER_COUNT):
                        rows[place, i] = tried[i]
                else:
                    tries[place] += 1
        number += 1
