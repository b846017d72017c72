"""The product's own filter, checkpoints and smoother, on a model whose exact answer is known."""

import numpy as np
import pytest
from scipy.stats import norm

from avmpi.cluster.ranks import Ranks, share
from avmpi.cluster.threads import Threads
from avmpi.core.timing import Stopwatch
from avmpi.inference.particle import allocation
from avmpi.inference.particle.allocation import MOST_GROWTH
from avmpi.inference.particle.dynamics import GaussianTransition
from avmpi.inference.particle.particle_filter import ParticleFilter, Workers
from avmpi.inference.particle.smoother import prepared, sample_backward
from avmpi.simd.streams import stream, uniforms
from avmpi.store.checkpoints import Checkpoints

# A random walk in two correlated dimensions, of which only the first is seen.
ROOT, NOISE_SD = np.array([[1.0, 0], [0.6, 0.5]]), 0.7
SEEN = np.array([0.3, -0.8, -1.1, 0.4, 1.9, 1.2, 2.5, 1.7])


class LinearGaussian:
    least_log_weight = -50.0

    def __init__(self, step, particles):
        self.step, self.noise = step, norm.ppf(uniforms(stream(5, 0, step), 0, particles, 0))

    def states(self, batch):
        before = batch.parents.view(np.float32)[batch.parent_of] if self.step else 0
        noise = self.noise[batch.indices]
        return np.float32(before + noise[:, :1] * ROOT[:, 0] + noise[:, 1:] * ROOT[:, 1])

    def weigh(self, batch, tries):
        return np.float32(norm.logpdf(SEEN[self.step], self.states(batch)[:, 0], NOISE_SD))

    def realise(self, batch, tries, *, as_parents, as_samples):
        states = self.states(batch)
        return states.view(np.int32) if as_parents else None, np.pad(states, ((0, 0), (0, 10))) if as_samples else None

    def predict(self, batch):
        return self.states(batch)[:, 0]


def exact():
    """Log evidence, and the smoothed means and sds, by Kalman's filter and the Rauch-Tung-Striebel smoother."""
    drift, mean, covariance, filtered, evidence = ROOT @ ROOT.T, np.zeros(2), np.zeros((2, 2)), [], []
    for seen in SEEN:
        covariance = covariance + drift
        variance = covariance[0, 0] + NOISE_SD**2
        evidence.append(norm.logpdf(seen, mean[0], variance**0.5))
        gain = covariance[0] / variance
        mean, covariance = mean + gain * (seen - mean[0]), covariance - np.outer(gain, gain) * variance
        filtered.append((mean, covariance))
    smoothed = [filtered[-1]]
    for mean, covariance in filtered[-2::-1]:
        gain, (later_mean, later_covariance) = covariance @ np.linalg.inv(covariance + drift), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later_mean - mean), covariance + gain @ (later_covariance - covariance - drift) @ gain.T)
        )
    return np.array(evidence), np.array([m for m, _ in smoothed]), np.array([np.diag(c) ** 0.5 for _, c in smoothed])


def estimated(ranks, folder, particles, copies=1, threads=1, candidates=None, adaptive=False):
    trajectories, root = particles // 5, np.eye(12)
    root[:2, :2] = ROOT
    checkpoints = Checkpoints(folder, particles, ranks)
    checkpoints.folder.mkdir(parents=True, exist_ok=True)
    with Threads(threads) as pool:
        workers = Workers(ranks, pool, Stopwatch())
        running = ParticleFilter(
            workers, particles=particles, copies=copies, candidates=candidates, row_words=2, seed=1, adaptive=adaptive
        )
        evidence, later, samples = [], None, []
        for step in range(len(SEEN)):
            result = running.step(step, LinearGaussian(step, particles * (MOST_GROWTH if adaptive else 1)))
            evidence.append(result.log_evidence)
            checkpoints.add(step, result.candidates)
            if step % 3 == 1:
                checkpoints.flush()
        mine, transition = share(trajectories, ranks.rank, ranks.size), GaussianTransition(root, np.zeros(12))
        for step in reversed(range(len(SEEN))):
            chunks = (prepared(rows, None if later is None else transition) for rows in checkpoints.candidates(step))
            later = sample_backward(step, chunks, later, mine, 1, pool)
            samples.insert(0, np.concatenate(ranks.allgather(later))[:, :2])
    checkpoints.close()
    return np.array(evidence), np.array(samples)


def errors(evidence, samples):
    true_evidence, mean, sd = exact()
    return np.array(
        [
            np.abs(evidence - true_evidence).max(),
            np.abs((samples.mean(1) - mean) / sd).max(),
            np.abs(np.log(samples.std(1) / sd)).max(),
        ]
    )


@pytest.mark.parametrize(("particles", "copies"), [(1001, 1), (5003, 1), (30_011, 1), (30_011, 4)])
def test_errors_shrink_with_the_root_of_the_count(tmp_path, particles, copies):
    assert (errors(*estimated(Ranks(), tmp_path, particles, copies)) < np.array([4, 10, 7]) / particles**0.5).all()


@pytest.mark.parametrize(("copies", "candidates"), [(1, 3001), (1, 30_011), (1, 90_000), (4, 3001), (4, 7503)])
def test_a_subsample_of_candidates_has_the_error_of_its_own_count(tmp_path, copies, candidates):
    """Fewer than the parents, just as many, and more: each takes its own way through the resampling."""
    found = errors(*estimated(Ranks(), tmp_path, 30_011, copies, candidates=candidates))
    assert (found < np.array([4 / 30_011**0.5, *np.array([10, 7]) / min(4 * candidates, 30_011) ** 0.5])).all()


@pytest.fixture
def some_steps_are_hard(monkeypatch):
    """This model's effective sample is 30 to 75% of the particles, far above a real beat's."""
    monkeypatch.setattr(allocation, "LEAST_ESS_SHARE", 0.55)
    monkeypatch.setattr(allocation, "_SHARE_WITHOUT_GROWTH", 4.0)


@pytest.mark.parametrize("copies", [1, 4])
def test_an_adaptive_count_is_exact_too(tmp_path, some_steps_are_hard, copies):
    evidence, samples = estimated(Ranks(), tmp_path / "adaptive", 10_007, copies, adaptive=True)
    assert (errors(evidence, samples) < np.array([4, 10, 7]) / 10_007**0.5).all()
    assert not np.array_equal(evidence, estimated(Ranks(), tmp_path / "fixed", 10_007, copies)[0])


@pytest.mark.mpi(min_size=2)
def test_an_adaptive_count_gives_the_same_numbers_on_several_ranks(world, common_folder, tmp_path, some_steps_are_hard):
    together = estimated(world, common_folder / "all", 5003, candidates=5003, adaptive=True)
    alone = estimated(Ranks(), tmp_path / f"alone{world.rank}", 5003, threads=2, candidates=5003, adaptive=True)
    assert np.array_equal(together[0], alone[0]) and np.array_equal(together[1], alone[1])


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(("copies", "candidates"), [(1, None), (4, None), (1, 9001)])
def test_several_ranks_converge_too_and_to_the_very_same_numbers(world, common_folder, tmp_path, copies, candidates):
    evidence, samples = estimated(world, common_folder / "all", 20_011, copies, candidates=candidates)
    assert (errors(evidence, samples) < np.array([4, 10, 7]) / 20_011**0.5).all()
    alone = estimated(Ranks(), tmp_path / f"alone{world.rank}", 20_011, copies, threads=2, candidates=candidates)
    assert np.array_equal(evidence, alone[0]) and np.array_equal(samples, alone[1])
