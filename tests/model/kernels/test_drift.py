import numpy as np
import pytest
from scipy import stats

from avmpi.model.drift import GROUP_PARTICLES, POOL_TRIES
from avmpi.model.drift import draw_theta as plain_draw_theta
from avmpi.model.kernels.drift import draw_theta
from avmpi.model.parameters import LOWER, SIGMA, UPPER, admissible
from avmpi.model.particles import as_rows
from avmpi.simd.streams import stream
from tests.patients import THETA


@np.errstate(over="ignore")
def is_admissible(thetas):
    """Straight from the method's words."""
    rest = np.arange(0, 2001, 50)[:, None]
    r_fp, r_sp = (thetas[:, i] + thetas[:, i + 1] * (1 - np.exp(-rest / thetas[:, i + 2])) for i in (0, 3))
    d_fp, d_sp = (thetas[:, i] + thetas[:, i + 1] * np.exp(-rest / thetas[:, i + 2]) for i in (6, 9))
    inside = ((thetas >= LOWER) & (thetas <= UPPER)).all(axis=1)
    return inside & ((r_sp > r_fp).sum(axis=0) <= 8) & ((d_sp < d_fp).sum(axis=0) <= 8)


def draw(count, origins=None, scale=1.0, twin=False, tries=None, first=0, stride=1, again=False):
    index = np.arange(first, first + stride * count, stride, dtype=np.uint32)
    tries = np.zeros(count, np.int32) if tries is None else tries
    drift = () if origins is None else (np.float32(origins), (index % len(origins)).astype(np.int32), scale)
    theta = (plain_draw_theta if twin else draw_theta)(stream(7, 256, 3), index, tries, *drift, again=again)
    return as_rows(theta, count)


def test_the_covariance_is_the_authors(shared):
    np.testing.assert_array_equal(SIGMA, np.loadtxt(shared / "reference/jitter-covariance.csv", delimiter=","))


def test_admissible_follows_the_definition():
    thetas = np.random.default_rng(0).uniform(LOWER - 1, UPPER + 1, (5000, 12))
    assert [admissible(theta) for theta in thetas] == is_admissible(thetas).tolist()


@pytest.mark.parametrize("scale", [None, 0.01, 1.0])
def test_the_kernel_draws_what_the_twin_draws(scale):
    origins = None if scale is None else draw(300, first=10**6)
    ours, twins = (draw(5003, origins, scale, twin) for twin in (False, True))
    assert np.mean(np.abs(ours - twins).max(axis=1) < 0.01) > 0.999
    assert is_admissible(ours.astype(float)).mean() > 0.999


@pytest.mark.parametrize("from_prior", [True, False])
def test_draws_follow_plain_rejection_sampling(from_prior):
    random = np.random.default_rng(1)
    tried = (
        random.uniform(LOWER, UPPER, (40_000, 12)) if from_prior else random.multivariate_normal(THETA, SIGMA, 20_000)
    )
    # Few of these share a pool, since the test supposes independent draws.
    expected, ours = tried[is_admissible(tried)], draw(6000, None if from_prior else [THETA], stride=1001)
    assert stats.ks_2samp(expected, ours).pvalue.min() > 1e-4
    assert np.abs(np.corrcoef(expected.T) - np.corrcoef(ours.T)).max() < 0.08


def test_a_second_pass_gets_the_same_theta_at_its_first_try():
    tries = np.zeros(1000, np.int32)
    first = draw(1000, [THETA], tries=tries)
    remembered = tries[333:].copy()
    np.testing.assert_array_equal(draw(667, [THETA], tries=remembered, first=333, again=True), first[333:])
    assert tries.mean() > 0.5 and np.array_equal(remembered, tries[333:])


def test_a_search_that_outlasts_its_pool_goes_on_in_the_next():
    corner = np.where(np.isin(np.arange(12), [0, 1, 9, 10]), UPPER, LOWER)
    ours, twins = (np.zeros(300, np.int32) for _ in range(2))
    first = GROUP_PARTICLES - 100  # in two groups
    drawn = draw(300, [corner], tries=ours, first=first)
    np.testing.assert_allclose(drawn, draw(300, [corner], twin=True, tries=twins, first=first), atol=0.01)
    assert np.array_equal(ours, twins) and np.median(ours) > 2 * POOL_TRIES
    np.testing.assert_array_equal(draw(300, [corner], tries=ours, first=first, again=True), drawn)


def test_a_shared_pool_does_not_shift_its_group_and_bounds_the_error_of_its_spread():
    """A group's mean step is as precise as independent particles' is, and its mean square as that of the half steps."""
    groups, origins = 40, np.repeat(draw(GROUP_PARTICLES // 4), 4, axis=0)  # resampling keeps siblings together
    steps = draw(groups * GROUP_PARTICLES, origins).reshape(groups, -1, 12).astype(float) - origins
    for values, worth in ((steps, GROUP_PARTICLES), (steps**2, 2 * POOL_TRIES)):
        in_units = values.mean(axis=1).var(axis=0) / (values.var(axis=(0, 1)) / worth)
        assert in_units.mean() < 1.25


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 0.001, 4])
def test_the_screen_passes_over_no_try_that_keeps_the_bounds(scale):
    """With tiny steps from a bound itself, most tries lie within the screen's rounding of it."""
    origins = np.tile(THETA, (2, 1))
    origins[0, [2, 7]], origins[1, [0, 10]] = LOWER[[2, 7]], UPPER[[0, 10]]
    origins[:, 1] = 0  # a bound that float32 can approach very closely
    ours, twins = np.zeros((2, 9000), np.int32)
    draw(9000, origins, scale, tries=ours)
    draw(9000, origins, scale, twin=True, tries=twins)
    # The twin works in float64, so it rejects some tries that round to a bound. It must accept none that we skip.
    assert twins.mean() > 1 and np.all(ours <= twins)
