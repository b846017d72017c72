import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from avmpi.cluster import ranks as ranks_module
from avmpi.cluster.parents import Parents, Piece, evenly, exchange, ranks_with
from avmpi.cluster.ranks import MESSAGE_BYTES, message_rounds, share
from avmpi.cluster.resampling import (
    WEIGHT_BITS,
    SystematicGrid,
    to_integer_weights,
)
from avmpi.core.settings import MAX_PARTICLES

quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def counted(weight, grid, before=0):
    counts = np.zeros(len(weight), int)
    places, edges = grid.select(np.array(weight, np.int32), before)
    counts[places] = np.diff(edges)
    assert counts[places].all() and edges[0] == grid.points_below(before)
    return counts.tolist()


@quick
@given(
    st.lists(st.integers(0, 2**WEIGHT_BITS) | st.integers(0, 2), min_size=1, max_size=40).filter(any),
    st.integers(1, 200),
    st.data(),
)
def test_points_fall_as_in_plain_systematic_resampling_however_the_weights_are_cut(weight, points, data):
    total = sum(weight)
    grid, cut = (
        SystematicGrid(total, points, data.draw(st.integers(0, total - 1))),
        data.draw(st.integers(0, len(weight))),
    )
    points = [(grid.offset + j * total) // points for j in range(points)]
    expected = np.bincount(np.searchsorted(np.cumsum(weight), points, side="right"), minlength=len(weight)).tolist()
    assert counted(weight[:cut], grid) + counted(weight[cut:], grid, sum(weight[:cut])) == expected
    assert grid.points_below(sum(weight[:cut])) == sum(expected[:cut])


@quick
@given(st.integers(2**40, 2**62), st.integers(1, MAX_PARTICLES), st.integers(1, 2**30), st.integers(-2, 2), st.data())
def test_a_point_next_to_a_weights_edge_falls_on_its_exact_side(total, points, weight, past_edge, data):
    """Floats alone cannot tell these apart."""
    before = data.draw(st.integers(0, total - 2 * weight))
    grid = SystematicGrid(total, points, ((before + weight) * points + past_edge) % total)
    expected = np.diff([grid.points_below(before + i * weight) for i in range(3)])
    assert counted([weight, weight], grid, before) == expected.tolist()


@pytest.mark.parametrize("particles", [10**9, MAX_PARTICLES])
def test_the_arithmetic_holds_for_billions_of_particles(particles):
    """One rank's last few particles, of a population that is never made."""
    total = particles * 2**WEIGHT_BITS - 12345
    weight = np.random.default_rng(0).integers(0, 2**WEIGHT_BITS, 1000).tolist()
    grid, before = SystematicGrid(total, particles, total - 1), total - sum(weight)
    assert total < 2**63
    edges = [grid.points_below(before + sum(weight[:i])) for i in range(1001)]
    assert counted(weight, grid, before) == np.diff(edges).tolist() and edges[-1] == particles

    partners = ranks_with(range(particles // 2 + 5, particles), evenly(particles, 4096), 4096)
    assert list(partners) == list(range(2048, 4096)) and partners[4095].stop == particles
    assert sum(len(share(particles, rank, 4096)) for rank in range(4096)) == particles
    rounds = list(message_rounds(particles // 2, 300))
    assert all(rows * 300 <= MESSAGE_BYTES for _, rows in rounds) and sum(rounds[-1]) >= particles // 2


@quick
@given(st.lists(st.integers(0, 3), min_size=1, max_size=12), st.data())
def test_each_slot_is_found_on_its_own_rank_even_among_ranks_without_any(sizes, data):
    edges = [0, *np.cumsum(sizes).tolist()]
    first = data.draw(st.integers(0, edges[-1]))
    slots = range(first, data.draw(st.integers(first, edges[-1])))
    found = ranks_with(slots, edges.__getitem__, len(sizes))
    owner = np.repeat(np.arange(len(sizes)), sizes)
    assert [(rank, slot) for rank, own in found.items() for slot in own] == [(owner[slot], slot) for slot in slots]


def test_integer_weights_follow_the_exponential():
    log_weight = np.float32([*np.linspace(-30, -4, 62), -np.inf, np.nan])
    weight = np.empty(64, np.int32)
    whole, squares, void = to_integer_weights(log_weight, -4.0, weight)
    exact = np.nan_to_num(np.exp(log_weight + 4.0, dtype=float)) * 2**WEIGHT_BITS
    np.testing.assert_allclose(weight, exact, rtol=1e-5, atol=1)
    assert (whole, void) == (weight.sum(dtype=int), 1) and squares * 2**30 == pytest.approx((exact**2).sum(), rel=1e-3)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("case", ["even", "one rank has all", "one parent", "fewer slots than ranks", "tiny messages"])
def test_every_slot_gets_its_parent(world, case, monkeypatch):
    random, slots = np.random.default_rng(0), 1 if case == "fewer slots than ranks" else 101
    if case == "tiny messages":
        monkeypatch.setattr(ranks_module, "MESSAGE_BYTES", 40)
    pool = {"one rank has all": range(5), "one parent": [29]}.get(case, range(30))
    parent_of_slot = np.sort(random.choice(pool, slots))
    names, first_slot = np.unique(parent_of_slot, return_index=True)
    mine = np.isin(names, share(30, world.rank, world.size))
    rows = np.repeat(names[mine, None], 3, axis=1).astype(np.int32)
    filled_from = np.searchsorted(parent_of_slot, [*map(evenly(30, world.size), range(world.size + 1))]).tolist()
    pieces = map(Piece, np.array_split(rows, 3), np.array_split(first_slot[mine], 3))
    parents = exchange(world, Parents(3, pieces), filled_from.__getitem__, evenly(slots, world.size))
    arrived = parents.joined(parents.pieces)
    own = np.array(share(slots, world.rank, world.size), int)
    assert (
        arrived.rows[np.searchsorted(arrived.first_slot, own, side="right") - 1, 2].tolist()
        == parent_of_slot[own].tolist()
    )
    assert len(arrived.rows) == len(set(parent_of_slot[own]))


@pytest.mark.mpi(min_size=2)
def test_a_rank_never_sleeps_while_rows_are_under_way(world, monkeypatch):
    """A library may move only a few kilobytes each time it is polled, so sleeping would make the exchange crawl."""
    naps, counts = [], np.full(world.size, 20_000)
    monkeypatch.setattr(ranks_module, "_SPIN_S", 0.0)
    monkeypatch.setattr(ranks_module.time, "sleep", naps.append)
    rows = np.full((20_000, 75), world.rank, np.int32)
    arrived = world.alltoall_rows(np.tile(rows, (world.size, 1)), counts, counts, 20_000)
    assert np.array_equal(arrived, world.gather_rows(rows, counts, everywhere=True)) and not naps
