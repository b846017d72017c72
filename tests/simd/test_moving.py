"""Each way to move values between lanes and memory, against its twin in NumPy."""

import numba
import numpy as np
import pytest

from avmpi.simd.lanes import WIDTH, load, store
from avmpi.simd.moving import gather, gather_four, load_at, lowest_bit, scatter
from avmpi.simd.together import BLOCKS_TOGETHER, all_lanes_from, blocks_from


@numba.njit
def moved(tables, table, rows, out):
    store(out, 0, gather(tables, 2, load(rows, 0)))
    for i, lanes in enumerate(gather_four(table, load(rows, 0), 5)):
        store(out, 1 + i, lanes)
    scatter(tables, 1, load(rows, 0), load(rows, 0))


@pytest.mark.parametrize("blocks", [1, 2])
def test_lanes_move_as_their_twins_do(blocks):
    random, lanes = np.random.default_rng(0), np.arange(WIDTH)
    for _ in range(20):
        tables = random.integers(2**31, size=(blocks, 9, WIDTH), dtype=np.int32)
        rows, out = random.integers(7, size=(blocks, WIDTH), dtype=np.int32), np.empty((blocks, 5, WIDTH), np.int32)
        before, first = tables.copy(), tables[0].copy()
        moved(tuple(tables), first, tuple(rows), tuple(out))
        for table, own_rows, own_out in zip(before, rows, out, strict=True):
            assert np.array_equal(own_out, [table[2 + own_rows, lanes], *first[own_rows, 5:9].T])
            table[1 + own_rows, lanes] = own_rows
        assert np.array_equal(tables, before)


@numba.njit(_nrt=False)
def loaded(values, place, out):
    store(out[0], 0, load_at(values, place))
    store(blocks_from(out, 1), 0, all_lanes_from(values[:place], 0))
    return lowest_bit(place)


def test_loads_from_any_place_and_of_any_length():
    values, out = np.arange(1, 4 * WIDTH, dtype=np.int32), np.empty((1 + BLOCKS_TOGETHER, WIDTH), np.int32)
    for place in range(1, 2 * WIDTH + 2):
        assert 2 ** loaded(values, place, out) == place & -place
        assert np.array_equal(out[0], values[place : place + WIDTH])
        assert np.array_equal(out[1:].ravel()[:place], values[: min(place, out[1:].size)]) and out[1:].max() <= place
