import datetime

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal

import avmpi
from avmpi.model.parameters import admissible
from avmpi.simulation.gaussian_mixture import GaussianMixture
from avmpi.simulation.node_coordinates import BROAD_PRIOR, to_coordinates, to_nodes
from avmpi.simulation.trends import TRENDS
from benchmarks.fit import unseen_records
from benchmarks.population import neighbours_auc
from training.population.records import clean_windows


def holter(seed, duration="5m", trend="steady"):
    return avmpi.simulate(seed=seed, duration=duration, trend=trend, population="holter")


@pytest.fixture(scope="module")
def rhythms():
    return [np.diff(holter(seed).beat_ms) for seed in range(45)]


def test_they_beat_like_af_at_slow_and_fast_rates(rhythms):
    rates = [60_000 / rr_ms.mean() for rr_ms in rhythms]
    assert min(rates) < 60 and max(rates) > 130
    assert 0.18 < np.median([rr_ms.std() / rr_ms.mean() for rr_ms in rhythms]) < 0.27
    assert -0.02 < np.median([np.corrcoef(rr_ms[1:], rr_ms[:-1])[0, 1] for rr_ms in rhythms]) < 0.15


def test_they_cannot_be_told_from_real_patients_that_were_not_learned_from(shared, rhythms):
    records = [path for path in unseen_records(shared / "data") if path.parent.name == "ltafdb"]
    windows = [own[len(own) // 2].stretch.rr_ms for own in map(clean_windows, records) if own]
    real = [rr_ms[~np.isnan(rr_ms)] for rr_ms in windows]
    prior = [np.diff(avmpi.simulate(seed=seed, duration="5m").beat_ms) for seed in range(15)]
    assert np.mean([neighbours_auc(real, rhythms[i::3]) for i in range(3)]) < 0.7 < neighbours_auc(real, prior)


@pytest.mark.parametrize("trend", TRENDS)
def test_a_longer_patient_begins_like_a_shorter_and_keeps_its_bounds(trend):
    short, long = holter(4, 60, trend), holter(4, "4m", trend)
    np.testing.assert_allclose(short.beat_ms[:50], long.beat_ms[:50], atol=0.01)
    assert all(map(admissible, long.theta)) and long.slow.shape == long.beat_ms.shape
    assert (len(np.unique(long.theta[:, 3])) == 1) == (trend == "steady")


def test_a_day_is_slower_at_night_and_wanders():
    patients = [holter(seed, "24h", None) for seed in range(3)]
    assert patients[0].trend == "drifting" and patients[0].observations().clock == datetime.time(13)
    hourly = np.array([np.log(np.bincount((each.beat_ms // 3_600_000).astype(int))) for each in patients])
    assert hourly[:, 11:17].mean() < hourly[:, :5].mean() - 0.08
    assert (hourly.std(1) > 0.05).all() and (hourly.std(1) < 0.25).all()


def test_an_unknown_population_is_refused():
    with pytest.raises(avmpi.InputError, match="prior, holter"):
        avmpi.simulate(population="real")


def test_coordinates_give_their_node_back():
    coordinates = BROAD_PRIOR.draw(np.random.default_rng(0), 50)
    np.testing.assert_allclose(to_coordinates(to_nodes(coordinates)), coordinates, atol=1e-9)


def test_the_mixtures_densities_are_scipys():
    random = np.random.default_rng(0)
    roots = random.normal(size=(2, 3, 3))
    parts = np.array([0.3, 0.7]), random.normal(size=(2, 3)), roots @ roots.transpose(0, 2, 1) + np.eye(3)
    mixture, point, direction = GaussianMixture(*parts), random.normal(size=(1, 3)), np.array([1.0, 1, 0])

    def density(at):
        return sum(weight * multivariate_normal(mean, cov).pdf(at) for weight, mean, cov in zip(*parts, strict=True))

    assert np.exp(mixture.log_density(point)) == pytest.approx([density(point)])
    along = quad(lambda step: density(point + step * direction), -30, 30)[0]
    assert np.exp(mixture.log_density_of_lines(point, direction)) == pytest.approx([along])
    last = mixture.marginal(np.array([1, 2])).log_density(point[:, 1:])
    assert mixture.given_last(point[0, 1:]).log_density(point[:, :1]) == pytest.approx(np.log(density(point)) - last)
    drawn = mixture.draw(random, 40_000)
    np.testing.assert_allclose([drawn.mean(0), drawn.std(0)], mixture.mean_and_sd(), atol=0.05)
