"""What `conduct` adds to the paper's model."""

import numpy as np
import pytest

import avmpi

THETA = np.array([600, 400, 250, 330, 250, 200, 8, 20, 200, 25, 50, 250.0])
ATRIAL_MS = np.cumsum(np.random.default_rng(0).normal(165, 22, 6000))


def test_without_options_the_seed_plays_no_part():
    np.testing.assert_array_equal(*(avmpi.conduct(THETA, ATRIAL_MS, seed=seed).beat_ms for seed in (0, 1)))


def test_a_certain_prolongation_is_a_longer_refractory_curve():
    longer = THETA * np.where(np.isin(np.arange(12), [0, 1, 3, 4]), np.exp(0.2), 1)
    prolonged = avmpi.conduct(THETA, ATRIAL_MS[:300], prolongation=(1, 0.2, 0))
    np.testing.assert_allclose(prolonged.beat_ms, avmpi.conduct(longer, ATRIAL_MS[:300]).beat_ms)
    assert (prolonged.theta == THETA).all()


def test_the_options_have_their_chance_and_their_memory():
    flat = np.array([900, 0, 250, 400, 0, 200, 8, 20, 200, 25, 50, 250.0])  # so a beat's R_SP shows its factor
    r_sp = avmpi.conduct(flat, ATRIAL_MS, prolongation=(0.3, 0.25, 0)).phi[:, 1]
    assert np.mean(r_sp > 450) == pytest.approx(0.3, abs=0.04) and np.nanmax(r_sp) == pytest.approx(400 * np.exp(0.25))
    log_factor = np.log(avmpi.conduct(flat, ATRIAL_MS, wander=0.1).phi[:, 1] / 400)
    log_factor = log_factor[~np.isnan(log_factor)]
    assert log_factor.std() == pytest.approx(0.1, abs=0.02)
    assert np.corrcoef(log_factor[1:], log_factor[:-1])[0, 1] == pytest.approx(0.95, abs=0.02)


def test_slow_names_the_pathway_that_carried_the_beat():
    run = avmpi.conduct(THETA, ATRIAL_MS[:900], keep_firings=True)
    firings = run.firings
    arrivals_ms = {node: (firings.time_ms + firings.delay_ms)[firings.node == node] + 60 for node in (9, 19)}
    by_slow, by_fast = (np.abs(run.beat_ms[:, None] - arrivals_ms[node]).min(1) < 1e-6 for node in (9, 19))
    assert (run.slow == by_slow).all() and (run.slow != by_fast).all() and 0.05 < run.slow.mean() < 0.95


@pytest.mark.parametrize("options", [{"prolongation": 0.3}, {"prolongation": (2, 0, 0)}, {"wander": np.nan}])
def test_a_bad_option_is_refused(options):
    with pytest.raises(avmpi.InputError, match="chance, mean, sd"):
        avmpi.conduct(THETA, ATRIAL_MS, **options)
