"""ECGs and RR series whose truth is known."""

import numpy as np

from avmpi.recordings.recording import BeatList, Lead, Recording

# Each wave is (delay in ms, sd in ms, mV in the first lead, mV in the second).
NORMAL = [(-25, 8, -0.1, 0.15), (0, 10, 1.0, -0.7), (28, 9, -0.25, -0.1), (240, 45, 0.25, 0.15)]
VENTRICULAR = [(0, 28, -1.3, 1.1), (65, 25, 0.4, -0.3), (280, 55, 0.5, -0.4)]
P_WAVE = [(-170, 22, 0.14, 0.1)]


def af_times(seconds, seed=0, mean_ms=750, scatter=0.22):
    rr_ms = np.maximum(mean_ms * np.exp(scatter * np.random.default_rng(seed).normal(size=int(8 * seconds))), 260)
    return _inside(rr_ms, seconds)


def sinus_times(seconds, seed=0, mean_ms=850, breathing=0.03):
    count = int(4 * seconds)
    jitter = 0.012 * np.random.default_rng(seed).normal(size=count)
    return _inside(mean_ms * np.exp(breathing * np.sin(1.3 * np.arange(count)) + jitter), seconds)


def _inside(rr_ms, seconds):
    time_ms = np.cumsum(rr_ms)
    return time_ms[time_ms < 1000 * seconds - 500]


def draw(time_ms, waves, seconds, rate_hz=250):
    """Two leads with the given waves at each time."""
    clock_ms = 1000 * np.arange(int(seconds * rate_hz)) / rate_hz
    mv = np.zeros((2, len(clock_ms)))
    for at in time_ms:
        near = slice(*np.searchsorted(clock_ms, (at - 400, at + 600)))
        for delay, sd, *heights in waves:
            mv[:, near] += np.outer(heights, np.exp(-0.5 * ((clock_ms[near] - at - delay) / sd) ** 2))
    return mv


def atria(seconds, rate_hz=250, hz=6.0, wobble=0.6, mv=0.05):
    """f-waves, with a little noise and baseline wander."""
    t = np.arange(int(seconds * rate_hz)) / rate_hz
    phase = 2 * np.pi * hz * t + wobble * (4 * np.sin(1.3 * t) + 2 * np.sin(3.1 * t))
    waves = np.outer([0.6, 1.0], mv * (np.sin(phase) + 0.35 * np.sin(2 * phase)))
    return waves + 0.1 * np.sin(1.1 * t) + 0.005 * np.random.default_rng(1).normal(size=waves.shape)


def af_ecg(time_ms, seconds, rate_hz=250, waves=NORMAL):
    return draw(time_ms, waves, seconds, rate_hz) + atria(seconds, rate_hz)


def sinus_ecg(time_ms, seconds, rate_hz=250):
    return draw(time_ms, NORMAL + P_WAVE, seconds, rate_hz) + atria(seconds, rate_hz, mv=0)


def lead(mv, rate_hz=250, name="II", kind="ecg"):
    def read(first, stop):
        assert 0 <= first <= stop <= len(mv)
        return mv[first:stop].astype(np.float32)

    return Lead(name=name, kind=kind, rate_hz=rate_hz, sample_count=len(mv), unit="mV", read=read)


def leads(mv, rate_hz=250):
    return tuple(lead(row, rate_hz, name) for row, name in zip(mv, ("II", "V1", "V5"), strict=False))


def recording(mv, rate_hz=250, **more):
    return Recording(name="made", format="test", leads=leads(mv, rate_hz), **more)


def beat_list(time_ms, atrial_ms=None, **columns):
    return Recording(name="made", format="test", beats=BeatList(time_ms=time_ms, **columns), atrial_ms=atrial_ms)
