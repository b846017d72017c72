"""From an electrogram to an envelope with one peak an activation (Botteron and Smith, IEEE TBME 42(6), 1995)."""

from dataclasses import replace

import numpy as np
from scipy import fft, signal

from avmpi.signals.atrial.traces import Floats, Trace, filtered, take

BAND_HZ = (40.0, 250.0)
ENVELOPE_HZ = 20.0
MAINS_HZ = (50.0, 60.0)
FAR_FIELD_MS = 90.0  # to either side of a beat
FEWEST_BEATS = 5


def atrial_deflections(egm: Trace, beat_ms: Floats) -> Trace:
    """The band that holds local activations, without mains hum and the ventricles' far field."""
    band_hz = (BAND_HZ[0], min(BAND_HZ[1], 0.45 * egm.rate_hz))
    samples = _without_hum(filtered(egm.samples_mv, egm.rate_hz, "bandpass", band_hz), egm.rate_hz)
    return _without_far_field(replace(egm, samples_mv=samples), beat_ms)


def envelope(deflections: Trace) -> Floats:
    return filtered(np.abs(deflections.samples_mv), deflections.rate_hz, "lowpass", ENVELOPE_HZ)


def _without_hum(samples: Floats, rate_hz: float) -> Floats:
    """Cut spectral lines at the mains' harmonics down to their surroundings. A notch would ring after each spike."""
    length = fft.next_fast_len(len(samples), real=True)
    spectrum = fft.rfft(samples, length)
    per_hz = length / rate_hz
    for mains_hz in MAINS_HZ:
        for harmonic, line_hz in enumerate(np.arange(mains_hz, min(1.5 * BAND_HZ[1], rate_hz / 2), mains_hz), start=1):
            line, around = (
                spectrum[round((line_hz - reach_hz) * per_hz) : round((line_hz + reach_hz) * per_hz) + 1]
                for reach_hz in (0.3 + 0.1 * harmonic, 4.0)
            )
            level = np.median(np.abs(around))
            line[np.abs(line) > 3 * level] = 0
    return fft.irfft(spectrum, length)[: len(samples)]


def _without_far_field(egm: Trace, beat_ms: Floats) -> Trace:
    reach = egm.count(FAR_FIELD_MS)
    beats = egm.index(beat_ms[(beat_ms >= egm.start_ms) & (beat_ms < egm.time_ms[-1])])
    at = beats[:, None] + np.arange(-reach, reach + 1)
    whole = take(~egm.missing, at).all(axis=1)
    if whole.sum() < FEWEST_BEATS:
        return egm
    template = np.median(egm.samples_mv[at[whole]], axis=0) * signal.windows.tukey(2 * reach + 1, 0.3)
    samples = egm.samples_mv.copy()
    inside = (at >= 0) & (at < len(samples))
    np.subtract.at(samples, at[inside], np.broadcast_to(template, at.shape)[inside])
    return replace(egm, samples_mv=samples)
