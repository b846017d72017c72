from itertools import product

import numpy as np
import pytest

from avmpi.signals import rhythm
from tests.signals.made import af_times, sinus_times


def called_af(time_ms):
    return rhythm.episodes(rhythm.rr_evidence(np.diff(time_ms, prepend=np.nan)))


@pytest.mark.parametrize(("mean_ms", "scatter"), [(420, 0.12), (750, 0.22), (1300, 0.2)])
def test_random_intervals_are_af(mean_ms, scatter):
    assert called_af(af_times(1500, mean_ms=mean_ms, scatter=scatter)).mean() > 0.98


def test_thirty_beats_of_af_are_enough():
    assert np.mean([called_af(af_times(60, seed)[:30]).all() for seed in range(200)]) > 0.98


def premature(share):
    random = np.random.default_rng(0)
    rr_ms = np.diff(sinus_times(1500))
    early = np.flatnonzero(random.random(len(rr_ms) - 1) < share)
    rr_ms[early] *= random.uniform(0.55, 0.8, len(early))
    rr_ms[early + 1] *= 1.2
    return np.cumsum(rr_ms)


@pytest.mark.parametrize(
    "time_ms",
    [
        sinus_times(1500),
        sinus_times(1500, mean_ms=1000, breathing=0.1),
        sinus_times(1500)[:15],
        premature(0.15),
        np.cumsum(np.tile([500.0, 1100], 300)),
        np.cumsum(np.tile([800.0, 500, 1100], 200)),
        np.arange(600) * 857.0,
    ],
    ids=["sinus", "sinus arrhythmia", "short", "premature beats", "bigeminy", "trigeminy", "paced"],
)
def test_organised_rhythms_are_not_af(time_ms):
    assert not called_af(time_ms).any()


def test_an_episode_is_found_to_within_a_few_beats():
    sinus, af = np.diff(sinus_times(200)), np.diff(af_times(100))
    truth = np.repeat([False, True, False], [len(sinus), len(af), len(sinus)])
    assert np.count_nonzero(called_af(np.cumsum(np.concatenate([sinus, af, sinus]))) != truth) <= 8


@pytest.mark.parametrize("seed", range(20))
def test_episodes_are_the_best_of_all_splits(seed):
    evidence = np.random.default_rng(seed).normal(0, 8, 10)
    splits = np.array(list(product([0, 1], repeat=10)))
    changes = np.abs(np.diff(splits)).sum(1)
    score = splits @ evidence + rhythm.BENEFIT_OF_DOUBT * splits[:, 0] - rhythm.CHANGE_PRICE * changes
    np.testing.assert_array_equal(rhythm.episodes(evidence), splits[score.argmax()])
