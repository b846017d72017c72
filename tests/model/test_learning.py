import numpy as np
import pytest

from avmpi.model import learning
from avmpi.model.centres import Library, library, rhythm_bins
from avmpi.model.drift import as_rows, draw_theta
from avmpi.model.forward import conduct
from avmpi.model.free_running import free_intervals
from avmpi.model.learning import Belief, Learning
from avmpi.model.streams import particle_uniforms, plain_uniform, plain_words, stream


def test_free_running_nodes_beat_as_the_twin_does():
    theta = draw_theta(stream(0, 0, 0), np.arange(320, dtype=np.uint32), np.zeros(320, np.int32))
    atrial_ms = np.cumsum(np.random.default_rng(0).normal(165, 25, 80)).round(3)
    same = []
    for ours, row in zip(free_intervals(theta, atrial_ms, 250.0, 4), as_rows(theta, 320), strict=True):
        fired_ms = conduct(row, atrial_ms, until_ms=12_000).beat_ms - 60
        twins = np.diff(fired_ms, prepend=0)[fired_ms >= 4000][:4]
        same.append(np.abs(ours[: len(twins)] + 0.5 - twins).max() < 0.6)
    assert np.mean(same) > 0.85  # the rest are chaotic


def test_particle_uniforms_are_the_twins():
    index = np.uint32([0, 5, 4_000_000_000])
    expected = [[plain_uniform(word) for word in plain_words(stream(1, 2, 3), int(i), 0, 0)] for i in index]
    np.testing.assert_array_equal(particle_uniforms(stream(1, 2, 3), index).T, np.float32(expected))


@pytest.fixture
def toy(monkeypatch):
    """Three centres, and their exact forward and smoothed chances over 100 beats with a break."""
    monkeypatch.setattr(learning, "CHANGE_CHANCE", 0.1)
    random = np.random.default_rng(0)
    centres = Library(
        np.float32(np.arange(3)[:, None] * np.ones(75)).view(np.int32), np.float32(random.uniform(0.3, 1, (176, 3)))
    )
    rr_ms = np.where(np.arange(100) % 40 == 0, np.nan, random.uniform(400, 1200, 100))
    change, forward, backward = 0.9 * np.eye(3) + 0.1 / 3, [np.full(3, 1 / 3)], [np.ones(3)]
    fit = [
        np.prod([centres.fit[row] for row in rhythm_bins(now, before) if row >= 0], axis=0) if now > 0 else np.ones(3)
        for now, before in zip(rr_ms, np.r_[np.nan, rr_ms], strict=False)
    ]
    for beat in range(100):
        forward.append(change @ (forward[-1] * fit[beat]) / (forward[-1] @ fit[beat]))
        backward.insert(0, fit[99 - beat] * (change @ backward[0]))
    smoothed = np.array(forward[:-1]) * backward[:-1]
    return centres, rr_ms, np.array(forward), smoothed / smoothed.sum(axis=1, keepdims=True)


def test_the_belief_is_the_forward_algorithm_in_whatever_order_it_is_asked(toy):
    centres, rr_ms, forward, _ = toy
    belief = Belief(centres, rr_ms, 0)
    for beat in np.random.default_rng(0).permutation(101):
        np.testing.assert_allclose(belief.before(beat), forward[beat], rtol=1e-4)


def test_centre_paths_follow_the_smoothed_chances(toy):
    centres, rr_ms, _, smoothed = toy
    dynamics = Learning(0, centres, rr_ms, range(10, 70))
    drawn = np.array([dynamics.targets(beat, None, range(5000))[:, 0] for beat in range(10, 70)])
    assert np.abs((drawn[:, :, None] == np.arange(3)).mean(axis=1) - smoothed[10:70]).max() < 0.03
    assert np.array_equal(dynamics.targets(33, None, range(100, 200))[:, 0], drawn[23, 100:200])


def test_the_belief_finds_a_rate_and_follows_a_sudden_change():
    centres, random = library(4096, 250.0, True), np.random.default_rng(0)
    rr_ms = np.r_[random.normal(600, 110, 150), random.normal(1200, 220, 30)]
    belief, typical_ms = Belief(centres, rr_ms, 0), centres.fit[:128].argmax(axis=0) * 25
    assert belief.before(150) @ typical_ms == pytest.approx(600, abs=100)
    assert belief.before(180) @ typical_ms == pytest.approx(1200, abs=200)
