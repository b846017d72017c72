import numpy as np
import pytest
from scipy import io, signal

from avmpi.signals.atrial import harmonic
from avmpi.signals.atrial.harmonic import fit_harmonics, interval_moments
from avmpi.signals.atrial.spectrum import survey_blocks

TIME_S = np.arange(1500) / 50


def fitted(fwaves):
    blocks = survey_blocks(fwaves)
    return fit_harmonics(fwaves, blocks.centre_hz, blocks.slow_noise)


def test_the_fit_follows_the_authors(shared):
    fwaves = signal.resample_poly(io.loadmat(shared / "reference/fwaves.mat")["f_waves"].ravel(), 1, 20)
    expected = np.genfromtxt(shared / "reference/fwaves-expected.csv", delimiter=",", names=True)
    last = np.rint(expected["time_ms"] / 20).astype(int)
    fit = fitted(fwaves)
    mean_ms, sd_ms, sqi = fit.per_interval(np.r_[0, last[:-1]], last)
    assert np.median(np.abs(mean_ms - expected["aa_mean_ms"])) < 5
    assert np.median(sd_ms) == pytest.approx(np.median(expected["aa_sd_ms"]), rel=0.25)
    assert np.median(np.abs(sqi - expected["sqi"])) < 0.05


@pytest.mark.parametrize("seed", range(5))
def test_local_frequency_is_that_of_plain_least_squares(seed):
    random = np.random.default_rng(seed)
    analytic = signal.hilbert(np.sin(2 * np.pi * random.uniform(5, 7) * TIME_S[:250]) + random.normal(0, 0.5, 250))
    found = harmonic._local_frequency(analytic, np.array([6.0]))
    grid_hz = np.linspace(4.5, 7.5, 151)
    for centre in range(12, 238, 45):
        window = analytic[centre - 12 : centre + 13]
        bases = [np.exp(2j * np.pi * hz * np.outer(TIME_S[:25], (1, 2))) for hz in grid_hz]
        errors = [np.linalg.lstsq(basis, window)[1][0] for basis in bases]
        assert found[centre] == pytest.approx(grid_hz[np.argmin(errors)], abs=0.03)


@pytest.mark.parametrize(("hz", "second"), [(3.6, 0.5), (4.0, 1.5), (5.5, 0.0), (7.4, 0.0), (9.0, 0.3)])
def test_neither_harmonic_is_taken_for_the_other(hz, second):
    fwaves = np.sin(2 * np.pi * hz * TIME_S) + second * np.sin(4 * np.pi * hz * TIME_S + 1)
    fwaves += np.random.default_rng(0).normal(0, 0.1, len(TIME_S))
    fit = fitted(fwaves)
    mean_ms, _, sqi = fit.per_interval(np.array([50]), np.array([1450]))
    assert mean_ms[0] == pytest.approx(1000 / hz, abs=1)
    assert sqi[0] > 0.8


def test_interval_moments_include_both_ends():
    values = np.random.default_rng(0).normal(5, 2, 40)
    mean, sd = interval_moments(values, np.array([0, 7]), np.array([7, 39]))
    np.testing.assert_allclose(mean, [values[:8].mean(), values[7:].mean()])
    np.testing.assert_allclose(sd, [values[:8].std(ddof=1), values[7:].std(ddof=1)])
