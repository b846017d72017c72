"""Drawing admissible parameters, from the prior or by a drift.

A particle tries draws 0, 1, 2, ... of its own stream, and takes the first that is admissible.
"""

import numpy as np
from numpy.typing import NDArray

from avmpi.model.parameters import LOWER, PARAMETER_COUNT, SIGMA_ROOT, UPPER, admissible
from avmpi.model.particles import Theta, as_blocks, check_places
from avmpi.simd.compiling import plain
from avmpi.simd.streams import Stream, plain_normals, plain_uniform, plain_words

NO_ORIGINS = np.empty((0, PARAMETER_COUNT), np.float32)


def draw_theta(
    key: Stream,
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32] = NO_ORIGINS,
    origin_of: NDArray[np.int32] | None = None,
    scale: float = 1.0,
) -> Theta:
    """Drift from `origins[origin_of]` by `scale` times the covariance; or draw from the prior.

    Each search begins at `tries`, and leaves there the try that succeeded: a second pass gets its theta at once.
    """
    rows = np.empty((len(index), PARAMETER_COUNT), np.float32)
    origin_of = checked_origins(index, tries, origins, origin_of)
    _draw(key, index, tries, origins, origin_of, scale**0.5, rows)
    return as_blocks(rows)


def checked_origins(
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32],
    origin_of: NDArray[np.int32] | None,
) -> NDArray[np.int32]:
    """`origin_of`, once all have the sizes that the compiled code trusts."""
    if len(tries) != len(index) or origins.shape[1] < PARAMETER_COUNT:
        raise ValueError("each particle needs a count of tries, and each origin a whole theta")
    origin_of = np.zeros(len(index), np.int32) if origin_of is None else origin_of
    if len(origins):
        check_places(origin_of, len(index), len(origins))
    return origin_of


@plain
def _draw(
    key: Stream,
    index: NDArray[np.uint32],
    tries: NDArray[np.int32],
    origins: NDArray[np.float32],
    origin_of: NDArray[np.int32],
    width: float,
    rows: NDArray[np.float32],
) -> None:
    tried, noise = np.empty(PARAMETER_COUNT), np.empty(PARAMETER_COUNT)
    for place in range(len(index)):
        while True:
            for i in range(PARAMETER_COUNT):
                if len(origins) == 0:
                    word = plain_words(key, index[place], tries[place], i // 4)[i % 4]
                    tried[i] = LOWER[i] + (UPPER[i] - LOWER[i]) * plain_uniform(word)
                    continue
                if i % 4 == 0:
                    four = plain_normals(key, index[place], tries[place], i // 4)
                    noise[i], noise[i + 1], noise[i + 2], noise[i + 3] = four
                step = 0.0
                for j in range(i + 1):
                    step += SIGMA_ROOT[i, j] * noise[j]
                tried[i] = origins[origin_of[place], i] + width * step
                if not LOWER[i] <= tried[i] <= UPPER[i]:
                    break  # the rest need not be drawn
            if admissible(tried):
                break
            tries[place] += 1
        for i in range(PARAMETER_COUNT):
            rows[place, i] = tried[i]
