import numpy as np
import pytest
from scipy import signal

from avmpi.signals.beats import CHUNK_MS, find_beats, touching
from tests.signals.made import NORMAL, VENTRICULAR, af_ecg, af_times, atria, draw, lead, leads

SECONDS = 80
TIMES = af_times(SECONDS)
ECG = af_ecg(TIMES, SECONDS)


def found(mv, rate_hz=250):
    return find_beats(leads(mv, rate_hz), 0, 1000 * mv.shape[1] / rate_hz)


def changed(first_s, stop_s, change, rows=slice(None)):
    mv, part = ECG.copy(), slice(int(250 * first_s), int(250 * stop_s))
    mv[rows, part] = change(mv[rows, part])
    return mv


def noise(sd):
    return lambda mv: sd * np.random.default_rng(3).normal(size=mv.shape)


def assert_clean(beats, time_ms=TIMES, rr_ms=2.5):
    assert len(beats.time_ms) == len(time_ms)
    assert np.abs(beats.time_ms - time_ms).max() < 15
    assert np.abs(np.diff(beats.time_ms) - np.diff(time_ms)).max() < rr_ms
    assert not (beats.ectopic | beats.noisy | beats.after_gap).any()


def trusted_intervals(beats):
    """The true numbers of the beats that end a trusted interval, each of which must be a true interval."""
    good = ~(beats.ectopic | beats.noisy | beats.after_gap)
    ends = np.flatnonzero(good[1:] & good[:-1]) + 1
    true = np.abs(beats.time_ms[:, None] - TIMES).argmin(1)
    assert np.abs(beats.time_ms[ends] - TIMES[true[ends]]).max() < 15
    assert (true[ends] - true[ends - 1] == 1).all()
    return true[ends]


@pytest.mark.parametrize("rate_hz", [100, 128, 257.3, 360, 1000, 8000])
def test_intervals_are_exact_to_a_millisecond_at_any_rate(rate_hz):
    assert_clean(found(af_ecg(TIMES, SECONDS, rate_hz), rate_hz), rr_ms=1)


@pytest.mark.parametrize("gains", [(-1, -1), (-1, 1), (1000, 0.001)])
def test_polarity_and_gain_change_no_time(gains):
    np.testing.assert_allclose(found(ECG * np.array(gains)[:, None]).time_ms, found(ECG).time_ms, atol=1e-3, rtol=0)


def test_leads_may_differ_in_rate_and_length():
    mixed = [lead(af_ecg(TIMES, SECONDS, 500)[0], 500), lead(af_ecg(TIMES, SECONDS, 128)[1, :5000], 128, "V1")]
    assert_clean(find_beats(mixed, 0, 1000 * SECONDS), rr_ms=4)


@pytest.mark.parametrize(
    "time_ms",
    [
        np.cumsum(np.random.default_rng(0).uniform(1500, 3500, 28)),
        af_times(SECONDS, mean_ms=330, scatter=0.15),
        TIMES[(TIMES < 30_000) | (TIMES > 37_000)],
    ],
    ids=["slow", "fast", "pause"],
)
def test_extreme_rates_and_pauses(time_ms):
    assert_clean(found(af_ecg(time_ms, SECONDS)), time_ms)


@pytest.mark.parametrize(
    "mv",
    [
        ECG + 5 + 0.5 * np.sin(2 * np.pi * 50 * np.arange(ECG.shape[1]) / 250),
        changed(30, 30.004, lambda mv: np.nan),
        changed(0, SECONDS, noise(1), 0),
        changed(0, SECONDS, lambda mv: 0, 0),
        changed(20, 50, lambda mv: np.nan, 1),
        changed(20, 50, noise(0.003), 0),
        changed(0, SECONDS, lambda mv: np.convolve(noise(1)(mv) > 2.6, np.hanning(12), "same") + noise(0.003)(mv), 1),
    ],
    ids=["hum", "one NaN", "noise lead", "flat lead", "missing lead", "loose lead", "crackling lead"],
)
def test_faults_that_cost_no_beat(mv):
    assert_clean(found(mv), rr_ms=4)


def test_a_bad_lead_gets_no_share():
    assert found(changed(0, SECONDS, noise(1), 0)).lead_shares[0] < 0.02


@pytest.mark.parametrize("change", [lambda mv: np.nan, lambda mv: 0, noise(0.005), noise(0.3), noise(5)])
@pytest.mark.parametrize("rows", [2, 1])
def test_unusable_signal_holds_no_beats_and_no_interval_spans_it(change, rows):
    beats = found(changed(30, 50, change)[:rows])
    assert not ((beats.time_ms > 31_000) & (beats.time_ms < 49_000)).any()
    assert beats.after_gap.sum() == 1
    assert set(np.flatnonzero((TIMES < 28_000) | (TIMES > 53_000))[1:]) <= set(trusted_intervals(beats))


@pytest.mark.parametrize("value", [np.nan, 0])
def test_a_dropout_that_hides_one_beat_is_a_gap(value):
    beats = found(changed(TIMES[40] / 1000 - 0.2, TIMES[40] / 1000 + 0.2, lambda mv: value))
    assert np.flatnonzero(beats.after_gap).tolist() == [40]


@pytest.mark.parametrize(
    "mv",
    [changed(30, 30.02, lambda mv: mv + 30), changed(30, SECONDS, lambda mv: mv / 10), changed(30, 33, noise(1))],
    ids=["spike", "amplitude drop", "burst"],
)
def test_recovers_within_seconds(mv):
    assert set(np.flatnonzero((TIMES < 28_000) | (TIMES > 36_000))[1:]) <= set(trusted_intervals(found(mv)))


def test_calibration_pulses_are_no_beats():
    beats = found(changed(0, 30, lambda mv: np.arange(mv.shape[1]) % 250 < 125))
    assert len(beats.time_ms) == np.count_nonzero(TIMES > 30_000)
    assert len(trusted_intervals(beats)) >= len(beats.time_ms) - 3


@pytest.mark.parametrize("mv", [noise(1)(ECG), noise(1)(ECG)[:1], 0 * ECG, np.nan * ECG])
def test_no_beats_are_invented(mv):
    assert len(found(mv).time_ms) == 0


def test_tall_t_waves_are_no_beats():
    time_ms = af_times(SECONDS, mean_ms=1000, scatter=0.15)
    assert_clean(found(af_ecg(time_ms, SECONDS, waves=[*NORMAL[:3], (330, 30, 1.3, 0.8)])), time_ms)


@pytest.mark.parametrize(
    "ectopic",
    [
        np.arange(len(TIMES)) % 9 == 4,
        np.arange(len(TIMES)) % 2 == 1,
        np.arange(len(TIMES)) % 5 < 3,
        (TIMES > 30_000) & (TIMES < 45_000),
    ],
    ids=["single", "bigeminy", "majority", "run"],
)
@pytest.mark.parametrize("rows", [2, 1])
def test_ventricular_beats_are_told_by_shape(ectopic, rows):
    beats = found((af_ecg(TIMES[~ectopic], SECONDS) + draw(TIMES[ectopic], VENTRICULAR, SECONDS))[:rows])
    np.testing.assert_array_equal(beats.ectopic, ectopic)
    np.testing.assert_array_equal(beats.shape > 0, ectopic)


def test_a_new_posture_is_not_ectopy():
    turned = (TIMES > 30_000) & (TIMES < 50_000)
    other = draw(TIMES[turned], [(0, 10, -0.6, 0.5), (25, 9, 0.5, 0.3)], SECONDS)
    beats = found(draw(TIMES[~turned], NORMAL, SECONDS) + other + atria(SECONDS))
    assert_clean(beats, rr_ms=12)
    np.testing.assert_array_equal(beats.shape > 0, turned)


@pytest.mark.parametrize("offset_ms", [-3, 0, 3])
def test_a_beat_on_a_seam_is_taken_once_and_no_interval_shows_the_seam(offset_ms):
    seconds = 1.2 * CHUNK_MS / 1000
    time_ms = af_times(seconds - 5) + 2000
    time_ms += 500 * seconds + offset_ms - time_ms[np.abs(time_ms - 500 * seconds).argmin()]
    # The S wave deepens, so the two chunks' templates differ.
    deepening = draw(time_ms, [(28, 9, -0.7, -0.6)], seconds) * np.linspace(0, 1, int(250 * seconds))
    assert_clean(found(af_ecg(time_ms, seconds) + deepening), time_ms, rr_ms=1.5)


def test_given_beats_keep_their_times_and_learn_of_gaps():
    beats = find_beats(leads(changed(30, 31, lambda mv: np.nan)), 0, 1000 * SECONDS, TIMES)
    np.testing.assert_array_equal(beats.time_ms, TIMES)
    np.testing.assert_array_equal(beats.after_gap, touching(TIMES, np.array([[30_000, 31_000]])))


@pytest.mark.parametrize("seed", range(20))
def test_touching_agrees_with_a_plain_loop(seed):
    random = np.random.default_rng(seed)
    time_ms, spans = np.sort(random.uniform(0, 100, 20)), random.uniform(0, 100, (4, 1)) + np.array([0, seed])
    befores = [time_ms[0], *time_ms[:-1]]
    plain = [any(a <= end and b >= begin for a, b in spans) for begin, end in zip(befores, time_ms, strict=True)]
    assert touching(time_ms, spans).tolist() == plain


def test_pacing_spikes_that_do_not_capture_are_no_beats():
    time_ms = TIMES[(TIMES < 30_000) | (TIMES > 38_000)]
    wide = [(0, 22, 1, -1), (260, 50, -0.2, 0.2)]
    spikes = draw(np.arange(31_000, 37_500, 800), [(0, 3, 2, 2), (8, 3, -2, -2)], SECONDS)
    assert len(found(af_ecg(time_ms, SECONDS, waves=wide) + spikes).time_ms) == len(time_ms)


def test_slow_motion_artefact_is_never_trusted():
    motion = signal.sosfiltfilt(signal.butter(2, (1, 4), "bandpass", fs=250, output="sos"), noise(5)(ECG))
    beats = found(motion[:1])
    assert (beats.ectopic | beats.noisy | beats.after_gap).all()


def test_a_complex_that_differs_in_one_lead_only_is_left_out():
    mv = ECG + draw(TIMES[[30]], [(0, 10, 0, 0.7), (40, 22, 0, 1.2)], SECONDS)
    mv[1] += noise(0.06)(mv[1])
    assert np.flatnonzero(found(mv).ectopic).tolist() == [30]
