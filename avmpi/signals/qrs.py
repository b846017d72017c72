"""Find QRS complexes in all leads at once, trusting each lead as far as it is clean at that moment."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from avmpi.observations import SHORTEST_RR_MS
from avmpi.signals.traces import Flags, Floats, Indices, Traces, samples, windows

BAND_HZ = (7.0, 28.0)
SMOOTHING_MS = 140
COARSE = 10  # slow quantities are computed on every tenth sample
BEST_CONTRAST = 12.0  # leads cleaner than this count alike
SALIENT = 4.0  # a peak this far above the background is no f-wave, and no steady noise
# Heights, where a usual beat has 1:
HIGH = 0.55  # clear even in noise
CLEAR = 0.33  # clear if salient
LOWEST = 0.12  # worth a look at its shape
BACKGROUND_MS = 1200
T_WAVE_MS = 400
P_WAVE_MS = 280


@dataclass(frozen=True)
class Envelope:
    """QRS energy of all leads together, where a usual beat has the height 1.

    `background` is the level between beats on that scale. `weights` (leads by samples) add up to 1, or to 0 where
    every lead is dead.
    """

    height: Floats
    background: Floats
    weights: Floats


def qrs_envelope(traces: Traces, beats: Indices | None = None) -> Envelope:
    """Each lead's usual height comes from `beats` where these are known, and else from a first detection."""
    kernel = signal.windows.hann(samples(SMOOTHING_MS) | 1)
    energy = np.sqrt(ndimage.convolve1d(traces.band(*BAND_HZ) ** 2, kernel / kernel.sum())) + 1e-12
    background = np.array([_background(lead) for lead in energy])
    if beats is None:
        anchors = [_anchors(*lead) for lead in zip(energy, background, traces.dead, strict=True)]
        beats = clear_peaks(_fused(energy, background, traces.dead, anchors))
    return _fused(energy, background, traces.dead, [beats[~dead[beats]] for dead in traces.dead])


def clear_peaks(envelope: Envelope) -> Indices:
    """The peaks that are beats by their height alone: not the T wave of a larger one, nor its P wave."""
    peaks = signal.find_peaks(envelope.height, height=CLEAR, distance=samples(SHORTEST_RR_MS))[0]
    peaks = peaks[envelope.height[peaks] > np.minimum(SALIENT * envelope.background[peaks], HIGH)]
    height, apart = np.minimum(envelope.height[peaks], 1.5), np.diff(peaks)
    lesser = np.zeros(len(peaks), bool)
    lesser[1:] = (apart < samples(T_WAVE_MS)) & (height[1:] < 0.5 * height[:-1])
    lesser[:-1] |= (apart < samples(P_WAVE_MS)) & (height[:-1] < 0.5 * height[1:])
    return peaks[~lesser]


@dataclass(frozen=True)
class Candidates:
    """Peaks that may be beats. `clutter` is the usual height of the P, T and f-waves and noise around each.

    `clear` ones are beats by their height. A `step` is never a beat, but shows that the signal is disturbed.
    """

    at: Indices
    height: Floats
    clutter: Floats
    clear: Flags
    step: Flags


def find_candidates(traces: Traces, envelope: Envelope) -> Candidates:
    """The clear peaks, and the lesser ones that stand out from what usually lies between beats."""
    clear = clear_peaks(envelope)
    peaks = signal.find_peaks(envelope.height, distance=samples(SHORTEST_RR_MS))[0]
    height, is_clear = envelope.height[peaks], np.isin(peaks, clear)
    interval = np.searchsorted(clear, peaks)
    highest = np.zeros(len(clear) + 1)
    np.maximum.at(highest, interval[~is_clear], height[~is_clear])
    usual = np.ma.median(np.ma.masked_equal(windows(highest, np.arange(len(highest)), 8, 8), 0), axis=1).filled(0)
    clutter = np.maximum(usual[interval], 1.5 * envelope.background[peaks])
    kept = is_clear | (height > np.maximum(LOWEST, 1.6 * clutter))
    peaks = peaks[kept]
    # A wide complex has two humps. Its centre of mass does not jump from one to the other.
    half = samples(130)
    mass = windows(envelope.height, peaks, half, half)
    mass = np.maximum(mass - 0.4 * height[kept, None], 0)
    centre = peaks + np.rint((mass * np.arange(-half, half + 1)).sum(1) / mass.sum(1)).astype(np.intp)
    step = _are_steps(traces, peaks, envelope)
    at = np.clip(centre, 0, len(envelope.height) - 1)
    return Candidates(at, height[kept], clutter[kept], is_clear[kept] & ~step, step)


def _are_steps(traces: Traces, peaks: Indices, envelope: Envelope) -> Flags:
    """Whether each peak is a jump from one plateau to another: a calibration pulse's edge, or a lead coming loose."""
    around = windows(traces.mv, peaks, samples(140), samples(140))
    before, after = around[..., : samples(100)], around[..., -samples(100) :]
    jump = np.abs(after.mean(-1) - before.mean(-1))
    is_step = (jump > 0.6 * np.ptp(around, axis=-1)) & (
        np.maximum(np.ptp(before, axis=-1), np.ptp(after, axis=-1)) < 0.25 * jump
    )
    return (envelope.weights[:, peaks] * is_step).sum(0) > 0.7


def _background(energy: Floats) -> Floats:
    coarse = ndimage.percentile_filter(energy[::COARSE], 30, samples(BACKGROUND_MS) // COARSE | 1, mode="reflect")
    return np.interp(np.arange(len(energy)), COARSE * np.arange(len(coarse)), coarse)


def _anchors(energy: Floats, background: Floats, dead: Flags) -> Indices:
    """Peaks of one lead that are surely beats, if it has any. Pauses hold none, so the level lasts through them."""
    peaks = signal.find_peaks(energy, distance=samples(700))[0]
    peaks = peaks[~dead[peaks]]
    # At slow rates a P wave or f-wave stands alone too, but it has far higher peaks on both sides.
    beside = windows(energy[peaks], np.arange(len(peaks)), 3, 3)
    peaks = peaks[energy[peaks] > 0.3 * np.minimum(beside[:, :3].max(1), beside[:, 4:].max(1))]
    salient = energy[peaks] > SALIENT * background[peaks]
    if not salient.any():
        return peaks
    return peaks[salient | (energy[peaks] > 0.5 * np.median(energy[peaks[salient]]))]


def _fused(energy: Floats, background: Floats, dead: Flags, beats: list[Indices]) -> Envelope:
    levels = np.full(energy.shape, np.inf)
    weights = np.zeros(energy.shape)
    for lead, at in enumerate(beats):
        if len(at):
            heights = windows(energy[lead], at, samples(40), samples(40)).max(1)
            usual = ndimage.percentile_filter(heights, 40, min(15, len(at) | 1), mode="mirror")
            levels[lead] = np.interp(np.arange(energy.shape[1]), at, usual)
            # A lead drowned in noise has a high level too, and earns nothing by it.
            contrast = np.minimum(levels[lead] / background[lead], BEST_CONTRAST)
            weights[lead] = np.maximum(contrast - 1.5, 0.01) ** 2 * ~dead[lead]
    weights /= np.maximum(weights.sum(0), 1e-12)
    # A mean of roots favours what all leads show over an artefact in one.
    height = (weights * np.sqrt(energy / levels)).sum(0) ** 2
    return Envelope(height, (weights * background / levels).sum(0), weights)
