"""ECGs and electrograms whose atrial activity is known."""

import numpy as np

from avmpi.recordings.recording import Lead


def lead(samples, rate_hz, name="II", kind="ecg", reads=None):
    def read(first, stop):
        assert 0 <= first <= stop <= len(samples)
        if reads is not None:
            reads.append((first, stop))
        return samples[first:stop].astype(np.float32)

    return Lead(name=name, kind=kind, rate_hz=rate_hz, sample_count=len(samples), unit="mV", read=read)


def clock(duration_ms, rate_hz):
    return np.arange(round(duration_ms * rate_hz / 1000)) * 1000 / rate_hz


def events(duration_ms, shortest_ms, longest_ms, seed=0):
    times = 200 + np.cumsum(
        np.random.default_rng(seed).uniform(shortest_ms, longest_ms, int(duration_ms / shortest_ms))
    )
    return times[times < duration_ms - 500]


def bump(time_ms, centre_ms, sd_ms):
    return np.exp(-0.5 * ((time_ms - centre_ms) / sd_ms) ** 2)


def waves(time_ms, event_ms, wave):
    """The sum over events of `wave(time since the event, its number)`."""
    total = np.zeros(len(time_ms))
    for number, at in enumerate(event_ms):
        near = slice(*np.searchsorted(time_ms, (at - 400, at + 700)))
        total[near] += wave(time_ms[near] - at, number)
    return total


def ventricles(time_ms, beat_ms, shape=None):
    """Beats that swell with breathing, and whose T wave comes earlier after a short interval. Shape 1 is ectopic."""
    rr_ms = np.diff(beat_ms, prepend=beat_ms[0] - 700)

    def wave(t, number):
        if shape is not None and shape[number]:
            return -1.8 * bump(t, 0, 30) + 0.6 * bump(t, 260, 60)
        size = 1 + 0.12 * np.sin(beat_ms[number] / 600)
        return size * (1.4 * bump(t, 0, 10) - 0.4 * bump(t, 28, 9)) + 0.35 * bump(t, 200 + 0.06 * rr_ms[number], 42)

    return waves(time_ms, beat_ms, wave)


def fibrillation(time_ms, beat_ms, mean_hz=6.0, swing_hz=0.4, harmonics=(1, 0.4, 0.15)):
    """F-waves of 50 uV, and their true cycle length in the interval that ends at each beat."""
    cycles = mean_hz * time_ms / 1000 + swing_hz * 2 * np.sin(time_ms / 2000)
    samples = 0.05 * sum(size * np.sin(2 * np.pi * k * cycles) for k, size in enumerate(harmonics, start=1))
    return samples, np.r_[np.nan, np.diff(beat_ms) / np.diff(np.interp(beat_ms, time_ms, cycles))]


def noise(time_ms, sd_mv, seed=1):
    return np.random.default_rng(seed).normal(0, sd_mv, len(time_ms))


def electrogram(time_ms, activation_ms, seed=2):
    """Biphasic spikes that vary fourfold in size."""
    size = np.random.default_rng(seed).uniform(0.4, 1.6, len(activation_ms))
    return waves(time_ms, activation_ms, lambda t, n: size[n] * t / 3 * bump(t, 0, 3)) + noise(time_ms, 0.01, seed)
