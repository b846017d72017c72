import numpy as np
import pytest

from avmpi.model import nodes
from avmpi.model.forward import conduct
from avmpi.model.free_run import LEAD_IN_BEATS, Noise, plain_free_run
from avmpi.model.kernels.free_run import by_node, free_run
from avmpi.simulation.node_coordinates import BROAD_PRIOR, possible, to_nodes

NOISE = Noise.of(3, 0)


def drawn(count):
    rows = to_nodes(BROAD_PRIOR.draw(np.random.default_rng(0), 10 * count))
    return rows[possible(rows)][:count]


def tuned(rows, beats, first_number=0):
    return by_node(free_run(rows, NOISE, first_number, beats), len(rows))


def test_the_kernel_makes_its_twins_beats():
    rows = drawn(300)
    fast, (plain, _) = tuned(rows, 200), plain_free_run(rows, NOISE, 0, 200)
    # The network is chaotic, so a rounding error sends a few runs another way, and then only their law is the same.
    assert np.mean(np.abs(fast[:, 0] - plain[:, 0]) < 0.1) > 0.98
    assert np.mean(np.abs(fast[:, 15] - plain[:, 15]) < 0.1) > 0.85
    ran = fast.all(1) & ~np.isnan(plain).any(1)
    assert ran.mean() > 0.95
    assert np.log(fast[ran].mean(1) / plain[ran].mean(1)).mean() == pytest.approx(0, abs=0.002)


def test_a_nodes_beats_do_not_depend_on_its_neighbours():
    rows = drawn(37)
    np.testing.assert_array_equal(tuned(rows, 60)[21:], tuned(rows[21:], 60, first_number=21))


def test_the_twin_is_conduct_on_the_same_atria():
    [node], atrial_ms = drawn(1), np.empty(2000)
    nodes.fill_atrial_times(node, NOISE.atria, 0, atrial_ms)
    options = {"prolongation": tuple(node[nodes.CHANCE : nodes.WANDER]), "wander": node[nodes.WANDER], "seed": 3}
    run = conduct(node[nodes.THETA], atrial_ms, coupling_ms=node[nodes.COUPLING], **options)
    [rr_ms], [phi] = plain_free_run(node[None], NOISE, 0, 100)
    np.testing.assert_allclose(np.diff(run.beat_ms)[LEAD_IN_BEATS - 1 :][:100], rr_ms, atol=0.01)
    np.testing.assert_allclose(run.phi[LEAD_IN_BEATS:][:100], phi, atol=0.01)


def test_multiplying_a_nodes_times_multiplies_its_intervals():
    rows = drawn(40)
    rows[:, nodes.ATRIAL_CV] = 0.15  # so that no atrial cycle meets its limits
    rows = rows[rows[:, 3] > 250]
    slower = rows.copy()
    slower[:, nodes.TIMES] *= 1.25
    np.testing.assert_allclose(plain_free_run(slower, NOISE, 0, 8)[0], 1.25 * plain_free_run(rows, NOISE, 0, 8)[0])


def test_atrial_cycles_have_the_nodes_mean_and_irregularity():
    [node], atrial_ms = drawn(1), np.empty(50_000)
    node[[nodes.ATRIAL_CYCLE, nodes.ATRIAL_CV]] = 170, 0.25
    nodes.fill_atrial_times(node, NOISE.atria, 5, atrial_ms)
    assert (np.diff(atrial_ms).mean(), np.diff(atrial_ms).std()) == pytest.approx((170, 42.5), rel=0.01)
