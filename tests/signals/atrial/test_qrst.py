import numpy as np
import pytest

from avmpi.signals.atrial.qrst import _TemplateFit, cancel_qrst, on_working_grid
from avmpi.signals.atrial.traces import read_trace
from tests.signals.atrial import synthetic


def test_the_template_fit_is_plain_least_squares():
    random = np.random.default_rng(0)
    size, taps = 900, 30
    onset = 100 + np.cumsum(random.integers(15, 45, 20))  # closer than a template is long
    weights = np.array([np.ones(20), random.normal(size=20)])
    samples = np.pad(random.normal(size=size - 200), 100)
    fit = _TemplateFit(size, taps)
    design = np.array([np.bincount(onset + tap, row, size) for row in weights for tap in range(taps)])
    seen = np.array([fit.high_passed(column) for column in design])
    expected = np.linalg.lstsq(seen.T, fit.high_passed(samples))[0] @ design
    np.testing.assert_allclose(fit.solve(samples, onset.astype(float), weights), expected, atol=0.01)


@pytest.mark.parametrize("rr_ms", [(500, 1200), (280, 480)])
def test_changing_overlapping_and_misplaced_beats_leave_little(rr_ms):
    time_ms, beat_ms = synthetic.clock(60_000, 128), synthetic.events(60_000, *rr_ms)
    shape = (np.arange(len(beat_ms)) % 7 == 3).astype(int)
    ecg = on_working_grid(read_trace(synthetic.lead(synthetic.ventricles(time_ms, beat_ms, shape), 128), 0, 59_900))
    left = cancel_qrst(ecg, beat_ms + np.random.default_rng(0).uniform(-4, 4, len(beat_ms)), shape)
    assert left.samples_mv.std() < 0.03 * ecg.samples_mv.std()


def test_a_beat_too_rare_to_average_is_cut_out():
    time_ms, beat_ms = synthetic.clock(30_000, 250), synthetic.events(30_000, 500, 1000)
    shape = (np.arange(len(beat_ms)) == 20).astype(int)
    samples = synthetic.ventricles(time_ms, beat_ms, shape) + synthetic.noise(time_ms, 0.01)
    ecg = on_working_grid(read_trace(synthetic.lead(samples, 250), 0, 29_900))
    left = cancel_qrst(ecg, beat_ms, shape)
    assert np.flatnonzero(left.missing[left.index(beat_ms + 10)])[0] == 20
    assert left.missing.mean() < 0.03
