"""The parts of `drift = "auto"`: the belief going forwards, and the raking and the error paths going backwards."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import kstest, norm

from avmpi.cluster.ranks import Ranks
from avmpi.cluster.threads import Threads
from avmpi.inference import segment_filter
from avmpi.inference.beat_proposal import node_model
from avmpi.inference.learning import belief as beliefs
from avmpi.inference.learning import raking
from avmpi.inference.learning.belief import Belief, RhythmBelief
from avmpi.inference.learning.centres import Library, library, rhythm_bin
from avmpi.inference.learning.error_paths import ErrorPaths
from avmpi.inference.learning.errors import error_sd_ms
from avmpi.inference.learning.networks import LEVELS
from avmpi.inference.learning.windows import infer_beats, infer_windows, window_before
from avmpi.inference.particle_filter import Workers
from avmpi.inference.segment_filter import SegmentFilter
from avmpi.observations import observe
from avmpi.settings import Settings
from avmpi.timing import Stopwatch
from tests.inference.learning import hard_patients as hard
from tests.inference.learning.hard_patients import usual


def test_the_belief_is_the_forward_algorithm_in_whatever_order_it_is_asked(monkeypatch):
    monkeypatch.setattr(beliefs, "CHANGE_CHANCE", 0.1)
    random = np.random.default_rng(0)
    centres = Library(np.zeros((3, 1, 75), np.int32), None, np.float32(random.uniform(0.3, 1, (128, 3))))
    rr_ms = np.where(np.arange(100) % 40 == 0, np.nan, random.uniform(400, 1200, 100))
    change, forward = 0.9 * np.eye(3) + 0.1 / 3, [np.full(3, 1 / 3)]
    for now_ms in rr_ms:
        fit = np.exp(0.5 * centres.log_fit[rhythm_bin(now_ms)]) if now_ms > 0 else np.ones(3)
        forward.append(change @ (forward[-1] * fit) / (forward[-1] @ fit))
    belief = RhythmBelief(centres, rr_ms, 0, 0.5)
    for beat in random.permutation(101):
        np.testing.assert_allclose(belief.before(beat), forward[beat], rtol=1e-4)


def test_the_belief_finds_a_rate_and_follows_a_sudden_change():
    centres, random = library(4096, 250.0, True), np.random.default_rng(0)
    rr_ms = np.r_[random.normal(600, 110, 150), random.normal(1200, 220, 30)]
    belief, typical_ms = RhythmBelief(centres, rr_ms, 0, 0.5), centres.log_fit.argmax(axis=0) * 25
    assert belief.before(150) @ typical_ms == pytest.approx(600, abs=100)
    assert belief.before(180) @ typical_ms == pytest.approx(1200, abs=200)


def test_the_belief_draws_on_the_window_before_the_beat_and_on_nothing_later():
    centres, patient = library(4096, 250.0, True), usual(70_004)
    seen, cut = patient.observations(), hard.seen(patient.beat_ms[:200], patient.atrial_ms)
    cut = replace(cut, aa_mean_ms=seen.aa_mean_ms[:200], aa_sd_ms=seen.aa_sd_ms[:200])
    belief = Belief(centres, seen, 250.0, 0)
    assert np.array_equal(belief.before(200), Belief(centres, cut, 250.0, 0).before(200))
    weight, window = belief._broad.before(192) * belief._window_factors(192), window_before(seen, 250.0, 192)
    means_ms = np.ma.average(np.ma.masked_invalid(centres.phi), axis=0, weights=weight)
    assert (np.abs(means_ms - window.mean_ms) < 0.4 * np.exp(window.log_sd)).all()


@pytest.fixture
def candidates():
    """Correlated properties, and quantiles that are narrower and elsewhere. A tenth have a silent fast pathway."""
    random = np.random.default_rng(0)
    phi = np.float32(500 + 100 * (0.6 * random.standard_normal((6000, 1)) + 0.8 * random.standard_normal((6000, 4))))
    phi[:600, [0, 2]] = np.nan
    quantiles_ms = np.float32(norm.ppf(LEVELS, np.array([[540], [450], [500], [520]]), 70))
    return phi, np.float32(random.uniform(1, 3, 6000)), quantiles_ms


def test_raked_picks_have_the_wanted_quantiles_and_keep_the_filters_dependence(candidates):
    phi, weight, quantiles_ms = candidates
    random, bins = np.random.default_rng(1), raking.bins_of(phi, quantiles_ms)
    places = np.float32(random.random((40_000, 4)))
    picked = phi[raking.pick(bins, raking.raked(bins, weight), places, random.random(40_000))]
    for values, wanted_ms in zip(picked.T, quantiles_ms, strict=True):
        np.testing.assert_allclose((values[values == values, None] <= wanted_ms).mean(axis=0), LEVELS, atol=0.01)
    assert 0.05 < np.isnan(picked[:, 0]).mean() < 0.2
    assert np.corrcoef(picked[:, 1], picked[:, 3])[0, 1] > 0.1
    assert all(np.corrcoef(places[:, column], picked[:, column])[0, 1] > 0.8 for column in (1, 3))


def test_a_pick_has_the_chance_of_its_weight(candidates):
    phi, weight, quantiles_ms = candidates
    random, rows = np.random.default_rng(2), slice(590, 620)
    places, uniforms = np.float32(random.random((100_000, 4))), random.random(100_000)
    places[:2], uniforms[:2] = [[0], [1]], (0, 1)
    picks = raking.pick(raking.bins_of(phi[rows], quantiles_ms), np.float64(weight[rows]), places, uniforms)
    np.testing.assert_allclose(np.bincount(picks) / 100_000, weight[rows] / weight[rows].sum(), atol=0.003)


@pytest.mark.parametrize("shift_ms", [-5000, 5000, np.nan])
def test_candidates_that_all_miss_the_quantiles_keep_their_weights(candidates, shift_ms):
    phi, weight, quantiles_ms = candidates
    np.testing.assert_allclose(
        raking.raked(raking.bins_of(phi + np.float32(shift_ms), quantiles_ms), weight), weight, 1e-5
    )


def test_trajectories_err_together_as_the_error_model_says():
    observations = usual(1, 900).observations()
    windows, time_ms = infer_windows(observations, 250.0), observations.time_ms
    paths, beats = ErrorPaths(0, windows, time_ms), np.flatnonzero(windows.window >= 0)
    places = np.array([paths.places(beat, range(1000)) for beat in beats])
    assert all(kstest(places[row, :, column], "uniform").pvalue > 1e-3 for row in (0, 500) for column in range(4))
    assert np.array_equal(paths.places(beats[77], range(100, 200)), places[77, 100:200])
    errors_ms = (
        ndtri(places.clip(1e-7, 1 - 1e-7)) * (windows.beat_sd_ms[windows.window] * windows.relative_sd)[beats, None]
    )
    early, late = time_ms[beats] < 300_000, time_ms[beats] > 600_000
    for weights in (early / early.sum(), late / late.sum() - early / early.sum()):
        drawn_ms = np.tensordot(weights, errors_ms, 1).std(axis=0)
        np.testing.assert_allclose(drawn_ms, error_sd_ms(windows, time_ms, beats, weights), rtol=0.3)


def test_a_segment_sees_the_windows_as_the_whole_recording_does():
    observations, run = usual(0, "2h").observations(), range(4000, 4500)
    whole, (own, quantiles_ms) = infer_windows(observations, 250.0), infer_beats(observations, 250.0, run)
    assert len(own.unfamiliar) < len(whole.unfamiliar)
    assert np.array_equal(own.error_ms[own.window[run]], whole.error_ms[whole.window[run]])
    assert np.nanmean(np.abs(quantiles_ms[:, 1, len(LEVELS) // 2] - whole.expected_ms[run, 1])) < 20


def test_a_beat_that_surprises_the_filter_gets_more_particles(monkeypatch):
    """Long pauses in a fast rhythm, which only the few particles that wait for a sudden change can make."""
    rr_ms = np.random.default_rng(0).uniform(380, 560, 130)
    pauses = np.arange(60, 130, 10)
    rr_ms[pauses] = 1500
    observations = observe(np.cumsum(rr_ms))

    def ess():
        running = SegmentFilter(
            node_model(observations, Settings()), range(130), Workers(Ranks(), Threads(1), Stopwatch())
        )
        list(running)
        return running.history.ess

    retried = ess()
    monkeypatch.setattr(segment_filter, "HARD_BEAT_PARTICLES", 0)
    once = ess()
    assert np.median(once[pauses]) < 20 and np.median(retried[pauses]) > 10 * np.median(once[pauses]) > 0
