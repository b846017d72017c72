"""QRST cancellation: the ECG less its ventricular part.

The average beat of each QRS shape is fitted to all beats at once by least squares. Unlike a plain average, that
separates a T wave from the next QRS where they overlap, and lets the beat vary with its size, the RR interval and time.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage

from avmpi.signals.atrial.traces import Trace, filtered, high_pass_gain, take, widened
from avmpi.signals.traces import Floats

RATE_HZ = 100.0
LOW_PASS_HZ = 30.0  # also removes mains hum
HIGH_PASS_HZ = 2.0  # the fit ignores what is slower: baseline wander
BEFORE_MS = 110.0  # the template leaves any P wave alone
QRS_MS = 70.0  # to either side of the beat
FEWEST_BEATS = 4  # to average; a rarer shape is cut out instead
MOST_SHAPES = 3
BEATS_TO_VARY = 25  # fewer cannot tell a change of the beat from f-waves
ROUNDS = 3
OUTLIER_SDS = 4.0


def on_working_grid(ecg: Trace) -> Trace:
    """The ECG at 100 Hz, whatever its own rate."""
    smooth = filtered(ecg.samples_mv, ecg.rate_hz, "lowpass", min(LOW_PASS_HZ, 0.45 * ecg.rate_hz), order=6)
    at = np.arange(0, len(smooth) - 1, ecg.rate_hz / RATE_HZ)
    samples = ndimage.map_coordinates(smooth, [at], order=3 if ecg.rate_hz < 500 else 1, mode="nearest")
    missing = widened(ecg.missing, ecg.count(500 / RATE_HZ))[np.rint(at).astype(np.intp)]
    return Trace(ecg.start_ms, RATE_HZ, samples, missing)


def cancel_qrst(ecg: Trace, beat_ms: Floats, shape: NDArray[np.integer]) -> Trace:
    """What is left above 2 Hz of an ECG on the working grid. Beats too rare to average are marked missing."""
    size = len(ecg.samples_mv)
    labels, counts = np.unique(shape, return_counts=True)
    common = [labels[i] for i in np.argsort(-counts, kind="stable")[:MOST_SHAPES] if counts[i] >= FEWEST_BEATS]
    if not common:
        return replace(ecg, missing=np.ones(size, dtype=bool))
    rr_ms = np.diff(beat_ms, prepend=2 * beat_ms[0] - beat_ms[1]).clip(250, 1500)
    before = ecg.count(BEFORE_MS)
    taps = before + ecg.count(_template_ms(rr_ms))
    groups = [shape == label for label in common]
    position = ecg.position(beat_ms)

    missing = ecg.missing.copy()
    for rare in np.rint(position[~np.isin(shape, common)]).astype(int):
        missing[max(rare - before, 0) : max(rare - before + taps, 0)] = True

    fit = _TemplateFit(size, taps)
    target = ecg.samples_mv
    gain = np.ones(len(beat_ms))
    for round_ in range(ROUNDS):
        # The beats' sizes are measured against plain templates, which cannot take up a change of size themselves.
        last = round_ == ROUNDS - 1
        rows = [_regressors(group, gain, rr_ms, position) if last else [group * gain] for group in groups]
        weights = np.concatenate(rows)
        ventricular = fit.solve(target, position - before, weights)
        left = fit.high_passed(ecg.samples_mv - ventricular)
        if not last:
            # The next round sees neither what is missing nor artefacts, and beats at their own size and place.
            more, later = _qrs_mismatch(left, ventricular, position, ecg.count(QRS_MS))
            gain, position = gain * (1 + more), position + later
            limit = OUTLIER_SDS * np.quantile(np.abs(left), 0.68)
            in_qrs = np.zeros(size, dtype=bool)
            in_qrs[np.rint(position).astype(int).clip(0, size - 1)] = True
            kept = np.where(widened(in_qrs, ecg.count(QRS_MS)), left, left.clip(-limit, limit))
            target = ecg.samples_mv - left + np.where(missing, 0, kept)
    return replace(ecg, samples_mv=left, missing=missing)


def _template_ms(rr_ms: Floats) -> float:
    """From the beat to its T wave's end, by Bazett's rule.

    A regular rhythm gets no allowance for a long QT, since the template would take the next P wave with it.
    """
    median_ms = np.median(rr_ms)
    irregular = np.median(np.abs(np.diff(rr_ms))) > 0.08 * median_ms
    return float(np.clip((620 if irregular else 460) * np.sqrt(median_ms / 1000), 320, 600))


def _regressors(group: NDArray[np.bool_], gain: Floats, rr_ms: Floats, position: Floats) -> list[Floats]:
    """How much of each of a shape's templates every beat holds."""
    if group.sum() < BEATS_TO_VARY:
        return [np.where(group, gain, 0.0)]
    rows = [group.astype(np.float64)]
    for value, size in ((gain, 1.0), (np.log(rr_ms), gain), (position, gain)):
        if (sd := value[group].std()) > 1e-3:
            rows.append(group * size * (value - value[group].mean()) / sd)
    return rows


def _qrs_mismatch(left: Floats, ventricular: Floats, position: Floats, reach: int) -> tuple[Floats, Floats]:
    """How much larger, and how many samples later, each QRS is than its model.

    Slopes are compared, not values: f-waves have little slope, so little of them is mistaken for QRS.
    """
    at = np.rint(position).astype(np.intp)[:, None] + np.arange(-reach, reach + 1)
    slope = np.gradient(ventricular)
    error = take(np.gradient(left), at)
    found = []
    for basis in (take(slope, at), take(-np.gradient(slope), at)):
        energy = (basis**2).sum(axis=1)
        found.append((error * basis).sum(axis=1) / (energy + 0.01 * energy.mean() + 1e-300))
    return found[0].clip(-0.75, 2), found[1].clip(-1, 1)


class _TemplateFit:
    """Least squares for a signal that is a sum of impulse trains, each convolved with its own template.

    The normal equations hold only correlations of the trains, which Fourier transforms give cheaply.
    """

    def __init__(self, size: int, taps: int) -> None:
        self.size, self.taps = size, taps
        self.length = fft.next_fast_len(size + 4 * taps, real=True)
        self.response = high_pass_gain(fft.rfftfreq(self.length, 1 / RATE_HZ), HIGH_PASS_HZ, 2)

    def high_passed(self, samples: Floats) -> Floats:
        return fft.irfft(self._spectrum(samples) * self.response, self.length)[: self.size]

    def solve(self, samples: Floats, onset: Floats, weights: Floats) -> Floats:
        """The best sum of templates that begin at the fractional samples `onset`, scaled by each row of `weights`."""
        at = np.floor(onset).astype(np.intp)[:, None] + np.arange(-3, 5)
        distance = at - onset[:, None]
        impulse = np.sinc(distance) * np.sinc(distance / 4)  # Lanczos: an impulse between two samples
        trains = fft.rfft(
            [np.bincount(at.ravel() % self.length, (row[:, None] * impulse).ravel(), self.length) for row in weights]
        )
        weighted = trains.conj() * self.response**2
        lag = np.subtract.outer(np.arange(self.taps), np.arange(self.taps))
        pairs = np.zeros((len(trains), self.taps, len(trains), self.taps))
        for i, row in enumerate(weighted):  # the upper triangle is enough
            pairs[i, :, i:] = fft.irfft(row * trains[i:], self.length)[:, lag].transpose(1, 0, 2)
        normal = pairs.reshape(len(trains) * self.taps, -1)
        normal[np.diag_indices_from(normal)] *= 1 + 1e-4
        right = fft.irfft(weighted * self._spectrum(samples), self.length)[:, : self.taps]
        templates = linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), right.ravel(), check_finite=False)
        spectra = fft.rfft(templates.reshape(-1, self.taps), self.length)
        return fft.irfft((trains * spectra).sum(axis=0), self.length)[: self.size]

    def _spectrum(self, samples: Floats) -> NDArray[np.complex128]:
        """Padded by a line from the last sample back to the first, since a step there would ring."""
        return fft.rfft(np.concatenate([samples, np.linspace(samples[-1], samples[0], self.length - self.size)]))
