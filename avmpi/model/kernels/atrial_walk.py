"""Draw atrial series with a particle in each lane. `model.atrial_walk` gives the equations."""

import numpy as np

from avmpi.model.atrial_walk import LONGEST_MS, MEAN_RANGE_MS, SHORTEST_MS, Atria
from avmpi.model.kernels.network import ATRIAL, Block, whole_ticks
from avmpi.model.particles import MOST_ATRIAL, PER_MS, RESUME
from avmpi.simd.compiling import part
from avmpi.simd.lanes import Floats, Ints, any_lane, load, maximum, minimum, multiply_add, spread_like, store, where
from avmpi.simd.streams import Stream, normals


@part
def walk(block: Block, key: Stream, atria: Atria, index: Ints, mean_noise: Floats, phase: Floats, stop: int) -> int:
    """Fill the ATRIAL rows with a series that starts at each lane's RESUME. Return the number of rows.

    An interval that is too short repeats the time before it, which the network ignores: that is the redraw.
    """
    mean_ms = multiply_add(mean_noise, atria.mean_sd_ms, atria.mean_ms)
    mean_ms = minimum(maximum(mean_ms, MEAN_RANGE_MS[0]), MEAN_RANGE_MS[1])
    time = load(block, RESUME) + whole_ticks(phase * mean_ms * PER_MS)
    store(block, ATRIAL, time)
    rows = draw = 1
    while rows + 4 <= MOST_ATRIAL:
        for noise in normals(key, index, spread_like(index, draw), np.int64(0)):
            going = time < stop
            if not any_lane(going):
                return rows
            interval_ms = minimum(multiply_add(noise, atria.interval_sd_ms, mean_ms), LONGEST_MS)
            time = where(going & (interval_ms >= SHORTEST_MS), time + whole_ticks(interval_ms * PER_MS), time)
            store(block, ATRIAL + rows, time)
            rows += 1
        draw += 1
    raise OverflowError("no room for another atrial impulse")
