"""The chain over cells is its twin, and has the law of the exact backward sampler."""

import numpy as np
import pytest
from scipy import stats

from avmpi.cluster.ranks import Ranks
from avmpi.cluster.threads import Threads
from avmpi.core.settings import Settings
from avmpi.core.timing import Stopwatch
from avmpi.inference.particle import dynamics, smoother
from avmpi.inference.particle.beat_proposal import node_model
from avmpi.inference.particle.dynamics import RandomWalk
from avmpi.inference.particle.particle_filter import Workers
from avmpi.inference.particle.segment_filter import SegmentFilter
from avmpi.model import cell_chain
from avmpi.model.cell_chain import EXACTLY, plain_chain, sort_into_cells
from avmpi.model.parameters import SIGMA
from tests.patients import THETA, observed


def cloud(count, spread, seed):
    random = np.random.default_rng(seed)
    return np.float32(random.multivariate_normal(THETA, SIGMA * spread, count)), np.float32(
        random.integers(1, 9, count)
    )


@pytest.mark.parametrize("count", [4096, 9001])
def test_the_kernel_picks_what_the_twin_picks(count):
    (candidates, weight), (later, _) = cloud(count, 1.2, 0), cloud(150, 1.2, 1)
    later[-1] += 3000
    walk, uniforms = RandomWalk(0, 1, None), np.random.default_rng(2).random(len(later))
    whitened, targets = ((rows - walk.centre) @ walk.inverse_root.T for rows in (candidates, later))
    cells = sort_into_cells(whitened, weight)
    twins, totals = plain_chain(cells, whitened, weight, targets, uniforms)
    picks, log_totals = walk.chooser(candidates, weight)(later, uniforms)
    chained = twins != EXACTLY
    assert not chained[-1] and chained.mean() > 0.8 and np.mean(picks[chained] == twins[chained]) > 0.97
    expected = np.log(totals[chained]) + (targets[chained] ** 2).sum(axis=1) / 2
    assert np.mean(np.abs(log_totals[chained] - expected) < 0.01) > 0.97
    alone = walk.chooser(candidates, weight)(later[61:63], uniforms[61:63])
    assert np.array_equal(alone[0], picks[61:63]) and np.array_equal(alone[1], log_totals[61:63])


def test_equal_candidates_fill_one_cell_and_are_picked_by_weight():
    candidates, weight = np.tile(np.float32(THETA), (5000, 1)), np.float32([1] * 4000 + [6] * 1000)
    picks, _ = RandomWalk(0, 1, None).chooser(candidates, weight)(candidates, np.random.default_rng(0).random(5000))
    assert np.mean(picks >= 4000) == pytest.approx(0.6, abs=0.03)


def test_one_later_sample_gets_each_candidate_with_its_exact_chance():
    (candidates, weight), (later, _) = cloud(8000, 1.5, 0), cloud(1, 1.5, 3)
    walk, draws = RandomWalk(0, 1, None), 200_000
    chance = weight * np.exp(-np.square((candidates - later) @ walk.inverse_root.T, dtype=float).sum(axis=1) / 2)
    chance /= chance.sum()
    picks, _ = walk.chooser(candidates, weight)(np.tile(later, (draws, 1)), np.random.default_rng(0).random(draws))
    by_chance = np.argsort(chance)
    tenth = np.empty(len(chance), int)
    tenth[by_chance] = np.minimum(np.cumsum(chance[by_chance]) * 10, 9)
    assert np.abs(np.bincount(tenth[picks]) / draws - np.bincount(tenth, chance)).sum() / 2 < 0.02


@pytest.mark.parametrize(("drift", "chunk"), [(1, 65_536), (1, 5000), (0.5, 65_536)])
def test_trajectories_are_those_of_the_exact_sampler(drift, chunk, monkeypatch):
    """In the properties, in how far theta moves from beat to beat, and in how many candidates they spread over."""
    model = node_model(observed(8), Settings(particles=60_000, candidates=10_000, drift=drift))
    threads, count = Threads(1), 6000
    filtered = list(SegmentFilter(model, range(8), Workers(Ranks(), threads, Stopwatch())))[1:]
    monkeypatch.setattr(smoother, "CHUNK_CANDIDATES", chunk)

    def trajectories(seed):
        samples = [None]
        for beat, candidates in reversed(filtered):
            transition = None if samples[-1] is None else model.dynamics
            chunks = [smoother.prepared(rows, transition) for rows in smoother.in_chunks(candidates)]
            samples.append(smoother.sample_backward(beat, chunks, samples[-1], range(count), seed, threads))
        samples = np.array(samples[1:])
        moves = np.square(np.diff(samples[..., :12], axis=0) @ model.dynamics.inverse_root.T).sum(axis=2)
        return np.nan_to_num(samples[..., 12:]), moves, np.mean([len(np.unique(each[:, 0])) for each in samples])

    phi, moves, distinct = trajectories(1)
    monkeypatch.setattr(dynamics, "FEWEST_CANDIDATES", 10**9)
    exact_phi, exact_moves, exact_distinct = trajectories(2)
    for ours, exact in ((phi[-1], exact_phi[-1]), (phi.mean(axis=0), exact_phi.mean(axis=0))):
        assert (stats.ks_2samp(ours, exact).statistic < 0.035).all()
    assert moves.mean() == pytest.approx(exact_moves.mean(), rel=0.015)
    assert distinct == pytest.approx(exact_distinct, rel=0.02)


def test_a_small_drift_is_left_to_the_exact_sampler(monkeypatch):
    """There one near candidate decides, and the chain would at times miss it."""
    candidates, weight = cloud(6000, 1, 0)
    later, uniforms = candidates[:500] + (cloud(500, 0.02, 1)[0] - np.float32(THETA)), np.linspace(0.01, 0.99, 500)

    def found():
        return np.mean(RandomWalk(0, 0.02, None).chooser(candidates, weight)(later, uniforms)[0] == np.arange(500))

    assert found() > 0.99
    monkeypatch.setattr(cell_chain, "LEAST_REACH", 0)
    assert found() < 0.96
