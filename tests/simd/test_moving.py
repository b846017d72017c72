"""Each way to move values between lanes and memory, against its twin in NumPy."""

import numba
import numpy as np

from avmpi.simd.lanes import WIDTH, load, store
from avmpi.simd.moving import gather, gather_four, scatter, store_chosen


@numba.njit
def moved(table, rows, bits, place, out, packed):
    store(out, 0, gather(table, load(rows, 0)))
    for i, lanes in enumerate(gather_four(table, load(rows, 0), 5)):
        store(out, 1 + i, lanes)
    store_chosen(packed, place, load(table, 0), bits)
    scatter(table, load(rows, 0), load(rows, 0))


def test_lanes_move_as_their_twins_do():
    random, lanes = np.random.default_rng(0), np.arange(WIDTH)
    for bits in [0, 2**WIDTH - 1, *random.integers(2**WIDTH, size=200).tolist()]:
        table, rows = (
            random.integers(2**31, size=(7, WIDTH), dtype=np.int32),
            random.integers(7, size=WIDTH, dtype=np.int32),
        )
        before, out, packed = table.copy(), np.empty((5, WIDTH), np.int32), np.full(3 + 2 * WIDTH, -1, np.int32)
        moved(table, rows, bits, 3, out, packed)
        assert np.array_equal(out, [before[rows, lanes], *before[rows, 5:9].T])
        chosen = before[0, (bits >> lanes & 1) == 1]
        assert np.array_equal(packed[3 : 3 + len(chosen)], chosen) and (np.delete(packed, 3 + lanes) == -1).all()
        before[rows, lanes] = rows
        assert np.array_equal(table, before)
