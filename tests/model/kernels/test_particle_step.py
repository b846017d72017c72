"""The vector kernel against its plain twin, particle by particle."""

import os
import subprocess
import sys

import numpy as np
import pytest

from avmpi.cluster.parents import Piece
from avmpi.model.atrial_walk import Atria, atria_from_fwaves, plain_walk
from avmpi.model.kernels.drift import draw_theta
from avmpi.model.kernels.particle_step import run_batch
from avmpi.model.kernels.weights import log_weights
from avmpi.model.network import MOST_IMPULSES
from avmpi.model.parameters import LOWER, UPPER
from avmpi.model.particle_step import run_plain_batch
from avmpi.model.particles import (
    DROPPED,
    FIRED,
    IMPULSES,
    LONG_AGO,
    NEVER,
    PER_MS,
    RESUME,
    STATE_WORDS,
    Batch,
    Step,
    as_rows,
    ticks,
)
from avmpi.simd.streams import stream
from avmpi.simd.together import BLOCKS_TOGETHER

COUNT = 4001
ATRIA = Atria(160.0, 20.0, 45.0)
ATRIAL_MS = np.cumsum(np.random.default_rng(0).uniform(60, 260, 60)) - 2100
NO_STATES = np.empty((0, 12 + STATE_WORDS), np.int32)


def thetas(kind, seed):
    if kind == "prior":
        return draw_theta(stream(seed, 0, 0), np.arange(COUNT, dtype=np.uint32), np.zeros(COUNT, np.int32))
    # Near the corners. Exactly at them, equal times are common, and rounding may order those either way.
    share = np.random.default_rng(seed).beta(0.25, 0.25, (-(-COUNT // 16), 12, 16)) * 0.98 + 0.01
    share += np.random.default_rng(seed + 9).uniform(-0.01, 0.01, share.shape)
    return (LOWER[:, None] + share * (UPPER - LOWER)[:, None]).astype(np.float32)


def run(runner, step, batch, theta, second_pass=True):
    from_ms = step.since_parent / PER_MS
    known = ticks(ATRIAL_MS[from_ms + 3000 > ATRIAL_MS] - from_ms).astype(np.int32)[: 0 if step.draws_atria else None]
    key, count = stream(1, 1, step.anchor), len(batch.indices) * second_pass
    fired, phi, rows = runner(step, key, ATRIA, known, batch, theta, with_phi=second_pass, with_rows=second_pass)
    return fired, as_rows(phi, count), Piece(rows, None).widened(12 + STATE_WORDS).rows


def two_steps(kind, draws_atria):
    """An anchor, and the beat after it."""
    index = np.arange(COUNT, dtype=np.uint32) + np.uint32(3_999_000_000)
    anchor = (
        Step(True, draws_atria, 0, 250 * PER_MS, -150 * PER_MS, 300 * PER_MS),
        Batch(index, np.zeros(COUNT, np.int32), NO_STATES),
        thetas(kind, 1),
    )
    fired, _, states = run(run_batch, *anchor)
    parents = states[fired != NEVER]
    parent_of = np.sort(np.random.default_rng(2).integers(len(parents), size=COUNT)).astype(np.int32)
    return anchor, (
        Step(False, draws_atria, 800 * PER_MS, 250 * PER_MS, LONG_AGO, 1500 * PER_MS),
        Batch(index, parent_of, parents),
        thetas(kind, 3),
    )


def share_differing(step, ours, twins):
    beats = np.abs(twins[0]) != NEVER
    assert beats.sum() > COUNT / 4
    same = np.abs(ours[0].astype(int) - twins[0]) < 0.02 * PER_MS
    if not step.anchor:  # an anchor gets no estimate
        same[beats] &= np.isclose(ours[1], twins[1], rtol=0, atol=0.1, equal_nan=True).all(axis=1)[beats]
    same[beats] &= (np.abs(ours[2].astype(int) - twins[2])[:, 12:] < 0.1 * PER_MS).all(axis=1)[beats]
    return 1 - same.mean()


@pytest.mark.parametrize("draws_atria", [False, True], ids=["egm", "ecg"])
@pytest.mark.parametrize("kind", ["prior", "extremes"])
def test_the_kernel_agrees_with_the_twin(kind, draws_atria):
    """In a few particles rounding flips a block. The twin itself shows how few, when theta is off by up to a tick."""
    for step, batch, theta in two_steps(kind, draws_atria):
        ours, twins = run(run_batch, step, batch, theta), run(run_plain_batch, step, batch, theta)
        nudged, parents = theta.copy(), batch.parents.copy()
        for values in (nudged, parents[:, :12].view(np.float32)):
            values += np.random.default_rng(0).uniform(-1, 1, values.shape) / 2048
        by_rounding = share_differing(step, run(run_plain_batch, step, batch._replace(parents=parents), nudged), twins)
        assert share_differing(step, ours, twins) <= min(1.5 * by_rounding + 0.001, 0.02)
        assert np.array_equal(run(run_batch, step, batch, theta, second_pass=False)[0], ours[0])
    assert (ours[2][np.abs(ours[0]) != NEVER, 12 + IMPULSES :] != NEVER).sum(axis=1).max() >= 6


@pytest.mark.parametrize("draws_atria", [False, True], ids=["egm", "ecg"])
@pytest.mark.parametrize("blocks", [10, 11])  # the kernel may run them in pairs
def test_a_particle_does_not_depend_on_its_neighbours(draws_atria, blocks):
    step, batch, theta = two_steps("prior", draws_atria)[1]
    some = np.sort(np.random.default_rng(0).choice(COUNT, 16 * blocks, replace=False))
    own_theta = as_rows(theta, COUNT)[some].reshape(blocks, 16, 12).transpose(0, 2, 1).copy()
    apart = run(run_batch, step, Batch(batch.indices[some], batch.parent_of[some], batch.parents), own_theta)
    beats = np.abs(apart[0]) != NEVER
    for together, alone in zip(run(run_batch, step, batch, theta), apart, strict=True):
        np.testing.assert_array_equal(together[some][beats], alone[beats])


def outcomes():
    results = [run(run_batch, *two_steps("prior", draws_atria)[1]) for draws_atria in (False, True)]
    return np.concatenate([np.column_stack([fired, phi, rows])[np.abs(fired) != NEVER] for fired, phi, rows in results])


@pytest.mark.skipif(BLOCKS_TOGETHER == 1, reason="this processor runs one block at a time anyway")
def test_one_block_at_a_time_gives_the_same_numbers(tmp_path):
    program = f"import sys, {__name__} as t; assert t.BLOCKS_TOGETHER == 1; t.np.save(sys.argv[1], t.outcomes())"
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    subprocess.run([sys.executable, "-c", program, tmp_path / "one.npy"], env=os.environ | avx2, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "one.npy"), outcomes())


def test_few_copies_are_dropped_and_they_start_before_their_parents_beat():
    step, batch, theta = two_steps("prior", draws_atria=True)[1]
    assert 0.001 < np.mean(run(run_batch, step, batch, theta)[0] == DROPPED) < 0.05
    assert np.mean(batch.parents[:, 12 + RESUME] < batch.parents[:, 12 + FIRED]) > 0.9


def test_the_walk_redraws_short_intervals():
    from scipy.stats import truncnorm

    times_ms = np.empty(20_000)
    count = plain_walk(times_ms, stream(0, 1, 0), Atria(300.0, 0.0, 120.0), 0, 0.0, 0.0, 0.0, 2e6)
    intervals_ms = np.diff(times_ms[:count])
    assert intervals_ms.min() >= 50
    assert intervals_ms.mean() == pytest.approx(truncnorm.mean(-200 / 120, np.inf, 250, 120), abs=4)  # 300 is clipped


def test_f_waves_of_low_quality_widen_the_mean():
    assert atria_from_fwaves(170, 5, 0.5, 4) == (170, 0, 20)
    assert atria_from_fwaves(170, 5, 0.1, 4) == pytest.approx((170, 40, 20))
    assert atria_from_fwaves(np.nan, np.nan, np.nan, 4) == (160, 25, 24)


def test_weights_are_the_normal_density_and_what_is_cut_off_is_negligible():
    from scipy.stats import norm

    miss_ms = np.arange(-400.0, 400)
    weights = np.exp(log_weights(ticks(miss_ms - 60).astype(np.int32), 30.0))
    np.testing.assert_allclose(weights, norm.pdf(miss_ms, scale=30), rtol=1e-5, atol=1e-9 * norm.pdf(0, scale=30))
    np.testing.assert_array_equal(log_weights(np.int32([NEVER, DROPPED]), 30.0), [-np.inf, np.nan])


@pytest.mark.parametrize("runner", [run_batch, run_plain_batch])
@pytest.mark.parametrize("draws_atria", [False, True], ids=["egm", "ecg"])
def test_parents_lose_nothing_with_their_unused_room(runner, draws_atria):
    step, batch, theta = two_steps("extremes", draws_atria)[1]
    most_under_way = (batch.parents[:, 12 + IMPULSES :] != NEVER).sum(axis=1).max()
    short = batch.parents[:, : 12 + IMPULSES + 4 * (most_under_way // 4 + 1)].copy()
    assert short.shape[1] < batch.parents.shape[1]
    np.testing.assert_array_equal(Piece(short, None).widened(batch.parents.shape[1]).rows, batch.parents)
    from_whole, from_short = (run(runner, step, each, theta)[0] for each in (batch, batch._replace(parents=short)))
    np.testing.assert_array_equal(from_whole, from_short)


@pytest.mark.parametrize("under_way", [11, 12, 13, MOST_IMPULSES])
def test_rows_are_short_unless_a_particle_has_many_impulses_under_way(under_way):
    parents = np.full((2, 12 + STATE_WORDS), NEVER, np.int32)
    parents[:, : 12 + IMPULSES] = 0
    parents[1, 12 + IMPULSES : 12 + IMPULSES + under_way] = ticks(100.0 + np.arange(under_way)) + 5
    batch = Batch(np.arange(40, dtype=np.uint32), np.int32([0] * 39 + [1]), parents)
    before_any_arrives = Step(False, False, 0, 250 * PER_MS, LONG_AGO, PER_MS)
    theta = thetas("prior", 0)[:3]
    rows = run_batch(before_any_arrives, stream(0, 0, 0), ATRIA, np.int32([]), batch, theta, with_rows=True).rows
    assert (rows.shape[1] < parents.shape[1]) == (under_way < 12)
    restored = Piece(rows, None).widened(parents.shape[1]).rows
    np.testing.assert_array_equal(restored[:, 12 + IMPULSES :], parents[batch.parent_of, 12 + IMPULSES :])
