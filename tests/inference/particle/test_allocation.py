from dataclasses import asdict, replace

import numpy as np
import pytest

from avmpi.core.settings import MAX_PARTICLES, Settings, overridden, resumed_settings
from avmpi.inference.particle.allocation import MOST_GROWTH, first_counts, growth
from avmpi.pipeline.estimation import estimate_posterior
from avmpi.pipeline.job import Job
from tests.patients import observed


def test_growth_is_for_hard_beats_and_is_bounded():
    assert [growth(10_000, ess) for ess in (5000, 501, 499, 200, 50, 0)] == [1, 1, 3, 5, 10, MOST_GROWTH]
    assert growth(MAX_PARTICLES, 0) == 1


def test_the_count_adapts_unless_a_size_is_named():
    assert Settings(drift=1).adaptive and Settings(drift=1, trajectories=50).adaptive
    assert Settings(drift=1, particles=500, adaptive=True).copies == 1
    for fixed in (
        Settings(),
        Settings(drift=1, particles=500),
        Settings(drift=1, copies=25),
        Settings(drift=1, candidates="all"),
        Settings.from_config("paper"),
    ):
        assert not fixed.adaptive and fixed.copies == 25


def test_the_egm_filter_has_copies_only_if_its_count_adapts():
    default, paper = Settings(drift=1), Settings.from_config("paper")
    assert [first_counts(default, mode) for mode in ("ecg", "egm")] == [(30_000, 1), (60_000, 2)]
    assert [first_counts(paper, mode) for mode in ("ecg", "egm")] == [(10**6, 25), (10**6, 1)]
    assert first_counts(Settings(drift=1, particles=MAX_PARTICLES, adaptive=True), "egm") == (MAX_PARTICLES, 1)


def test_a_row_of_a_cohort_keeps_the_sizes_that_the_command_named():
    in_a_row = {"particles": 2000}
    for named in ({}, {"candidates": 30_000}, {"copies": 1}):
        assert overridden(Settings(drift=1, **named), in_a_row) == Settings(drift=1, **named, **in_a_row)


def test_a_folder_goes_on_with_its_own_kind_of_count():
    before_the_setting = asdict(Settings(drift=1, particles=100_000))
    del before_the_setting["adaptive"]
    assert resumed_settings({"drift": 1}, before_the_setting)[0] == Settings(drift=1, particles=100_000)
    own = Settings(drift=1, particles=500, adaptive=True)
    assert resumed_settings({"drift": 1}, asdict(own))[0] == own


@pytest.mark.parametrize("mode", ["ecg", "egm"])
def test_a_hard_beat_gets_a_larger_effective_sample(mode):
    usual = observed(12, mode)
    with_a_long_interval = replace(usual, time_ms=usual.time_ms + 1100 * (np.arange(12) >= 8))
    fixed = Settings(drift=1, particles=3000, copies=1, trajectories=20, candidates=3000)
    of_fixed, of_adaptive = (
        estimate_posterior(with_a_long_interval, each, Job()).ess[8] for each in (fixed, replace(fixed, adaptive=True))
    )
    assert of_fixed < 100 and of_adaptive > 3 * of_fixed
