import json

import numpy as np
import pytest

from avmpi.core.errors import InputError
from avmpi.model import network
from avmpi.model.atrial_walk import Atria
from avmpi.model.forward import beat_times_ms, conduct
from avmpi.model.kernels.particle_step import run_batch
from avmpi.model.parameters import LOWER, UPPER
from avmpi.model.particles import (
    IMPULSES,
    LONG_AGO,
    NEVER,
    PER_MS,
    READY,
    RESUME,
    STATE_WORDS,
    Batch,
    Step,
    ticks,
)
from avmpi.simd.streams import stream
from tests.patients import THETA


def kernel_conduct(thetas, atrial_ms, coupling_ms):
    """Beats and properties from the vector kernel, starting at rest at time 0, with a theta for each beat."""
    state = np.zeros((1, 12 + STATE_WORDS), np.int32)
    state[0, 12 + IMPULSES :] = NEVER
    assert not state[0, 12 + READY : 12 + RESUME + 1].any()
    atrial, origin, since, beats, phis = ticks(np.array(atrial_ms)), 0, 0, [], []
    for theta in thetas:
        known = atrial[(atrial >= origin) & (atrial < origin + 5000 * PER_MS)] - origin
        step = Step(False, False, since, int(ticks(coupling_ms)), LONG_AGO, 5000 * PER_MS)
        batch = Batch(np.zeros(1, np.uint32), np.zeros(1, np.int32), state)
        lanes = np.repeat(np.float32(theta)[None, :, None], 16, axis=2)
        atria = Atria(0.0, 0.0, 0.0), known.astype(np.int32)
        fired, phi, state = run_batch(step, stream(0, 0, 0), *atria, batch, lanes, with_phi=True, with_rows=True)
        since = int(fired[0])
        origin += since
        beats.append(origin / PER_MS + 60)
        phis.append(phi[0, :, 0])
    return np.array(beats), np.array(phis)


def twin_conduct(thetas, atrial_ms, coupling_ms):
    conduction = conduct(thetas, atrial_ms, coupling_ms=coupling_ms)
    return conduction.beat_ms, conduction.phi


@pytest.fixture
def cases(shared):
    """Each with its arguments, its beats, and its properties by beat where they are given."""
    lines = [json.loads(line) for line in (shared / "reference/model-cases.jsonl").read_text().splitlines()]
    assert len(lines) == 185
    return [
        (
            (
                np.broadcast_to(case["theta"], (len(case["beat_ms"]), 12)),
                case["atrial_ms"],
                case["coupling_refractory_ms"],
            ),
            np.array(case["beat_ms"]),
            {beat: np.array(phi, float) for beat, phi in enumerate(case["phi"]) if phi is not None},
        )
        for case in lines
    ]


def test_the_twin_reproduces_the_authors_cases(cases):
    for arguments, expected_ms, expected_phi in cases:
        beat_ms, phi = twin_conduct(*arguments)
        np.testing.assert_allclose(beat_ms, expected_ms, rtol=0, atol=6e-6)  # the file has five decimals
        for beat, expected in expected_phi.items():
            np.testing.assert_allclose(phi[beat], expected, rtol=0, atol=0.005)


def test_the_kernel_reproduces_the_authors_cases_until_rounding_takes_over(cases):
    """Some cases are chaotic: there the twin itself leaves the reference once its input is off by a rounding error."""
    random, compared, matched = np.random.default_rng(0), 0, 0
    for (thetas, atrial_ms, coupling_ms), expected_ms, expected_phi in cases:
        steady, exact_phi = len(expected_ms), twin_conduct(thetas, atrial_ms, coupling_ms)[1]
        for _ in range(6):
            nudged_ms = np.array(atrial_ms) + random.choice([-0.001, 0.001], len(atrial_ms))
            nudged = np.clip(thetas + random.uniform(-1e-4, 1e-4, thetas.shape), LOWER, UPPER)
            moved_ms, moved_phi = twin_conduct(nudged, nudged_ms, coupling_ms)
            count = len(moved_ms)
            moved = ~np.isclose(moved_phi, exact_phi[:count], rtol=0, atol=0.04, equal_nan=True).all(axis=1)
            steady = min([steady, count, *np.flatnonzero(moved | (np.abs(moved_ms - expected_ms[:count]) > 0.008))])
        beat_ms, phi = kernel_conduct(thetas, atrial_ms, coupling_ms)
        np.testing.assert_allclose(beat_ms[:steady], expected_ms[:steady], rtol=0, atol=0.01)
        for beat in expected_phi.keys() & range(steady):
            np.testing.assert_allclose(phi[beat], expected_phi[beat], rtol=0, atol=0.05)
        compared, matched = compared + steady, matched + np.sum(np.abs(beat_ms - expected_ms) < 0.01)
    assert compared > 1905 * 2 / 3 and matched > 1905 * 0.9


@pytest.mark.parametrize("run", [twin_conduct, kernel_conduct])
def test_one_impulse_takes_the_fast_pathway_in_the_time_worked_out_by_hand(run):
    theta = [800, 0, 100, 400, 0, 100, 10, 0, 100, 50, 0, 100]
    beat_ms, phi = run([theta], [100.0], 250.0)
    assert beat_ms == pytest.approx([100 + 10 * 10 + 60])
    assert phi[0] == pytest.approx([800, 400, 100, 500])


@pytest.mark.parametrize("run", [twin_conduct, kernel_conduct])
def test_a_pathway_that_does_not_fire_has_no_value(run):
    theta = [1000, 1000, 25, 100, 0, 25, 2, 0, 25, 3, 0, 25]
    _, phi = run([theta] * 3, [500.0, 900.0, 1300.0], 250.0)
    assert np.isnan(phi[2]).tolist() == [True, False, True, False]


def test_a_node_can_have_two_impulses_under_way():
    theta = [100, 0, 25, 100, 0, 25, 50, 100, 500, 50, 100, 500]
    atrial_ms = np.arange(1.0, 3000, 101.3)
    firings = conduct(theta, atrial_ms, keep_firings=True).firings
    at_first_node = firings.node == 0
    assert (np.diff(firings.time_ms[at_first_node]) < firings.delay_ms[at_first_node][:-1]).any()
    np.testing.assert_allclose(
        kernel_conduct([theta] * 4, atrial_ms, 250.0)[0], twin_conduct([theta] * 4, atrial_ms, 250.0)[0], atol=0.02
    )


def test_an_impulse_without_room_is_an_error_in_both_networks():
    crowded = np.array([1, 0, 25, 1, 0, 25, 2000, 0, 25, 2000, 0, 25], float)
    atrial_ms = np.arange(0.0, 1000, 10)
    with pytest.raises(OverflowError, match="no room"):
        kernel_conduct([crowded], atrial_ms, 250.0)
    with pytest.raises(OverflowError, match="no room"):
        network.run_to_firing(
            crowded, 250.0, np.zeros(21), np.empty((40, 3)), 0, atrial_ms, 0, 5000.0, network.firings_log(5000.0)
        )


@pytest.mark.parametrize("seed", range(5))
def test_refractory_periods_hold_and_every_beat_has_a_cause(seed):
    random = np.random.default_rng(seed)
    atrial_ms = np.cumsum(random.uniform(50, 300, 200))
    result = conduct(random.uniform(LOWER, UPPER), atrial_ms, coupling_ms=300, keep_firings=True)
    assert np.diff(result.beat_ms).min() >= 300
    assert np.isin(result.origin_ms, atrial_ms.round(3)).all() and (result.origin_ms < result.beat_ms).all()
    for node in range(20):
        time_ms, refractory_ms = (
            getattr(result.firings, name)[result.firings.node == node] for name in ("time_ms", "refractory_ms")
        )
        assert (np.diff(time_ms) >= refractory_ms[:-1] - 1e-9).all()


def test_theta_may_be_a_function_of_time():
    atrial_ms = np.arange(100.0, 20_000, 170)
    slower = THETA + 300 * (np.arange(12) == 3)
    result = conduct(lambda time_ms: THETA if time_ms < 10_000 else slower, atrial_ms)
    assert (result.theta[:, 3] == np.where(np.r_[0, result.beat_ms[:-1] - 60] < 10_000, 330, 630)).all()


def test_the_quick_beat_times_are_those_of_conduct():
    random = np.random.default_rng(0)
    for theta in random.uniform(LOWER, UPPER, (40, 12)):
        atrial_ms, coupling_ms = np.cumsum(random.uniform(60, 260, 150)), random.uniform(50, 400)
        for given in (theta, theta[None], random.uniform(LOWER, UPPER, (9, 12))):
            expected = conduct(given, atrial_ms, coupling_ms=coupling_ms, until_ms=atrial_ms[-1]).beat_ms
            assert np.array_equal(beat_times_ms(given, atrial_ms, coupling_ms, atrial_ms[-1]), expected)


@pytest.mark.parametrize(
    ("theta", "atrial_ms", "message"),
    [
        (THETA[:11], [1], "twelve"),
        ([[1, 2], [3]], [1], "not an array of numbers"),
        (THETA * 2, [1], "r_fp_min is 1200"),
        (THETA, [], "at least one"),
        (THETA, [2, 1], "must rise"),
    ],
)
def test_bad_arguments_are_named(theta, atrial_ms, message):
    with pytest.raises(InputError, match=message):
        conduct(theta, atrial_ms)
