"""Sort beats by QRS shape, time each against its group's template, and tell which are not conducted."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from avmpi.signals.qrs import Envelope
from avmpi.signals.traces import STEP_MS, Flags, Floats, Indices, Traces, samples, windows

BAND_HZ = (2.0, 30.0)
HALF = samples(100)
REACH = samples(60)  # how far a beat may slide to meet a template
MOST_GROUPS = 8
SAME_GROUP = 0.9
Q = dict(like=0.8)


@dataclass(frozen=True)
class Shapes:
    """A value for each beat. `position` is in samples; `likeness` is 1 for a copy of the conducted template."""

    position: Floats
    group: Indices
    likeness: Floats
    conducted: Flags
    width_ms: float


def sort_shapes(traces: Traces, peaks: Indices, envelope: Envelope) -> Shapes:
    """Group the beats of one stretch. Group 0 is the conducted shape."""
    waves = windows(traces.band(*BAND_HZ), peaks, HALF + REACH, HALF + REACH) / envelope.levels[:, peaks, None]
    weights = envelope.weights[:, peaks]
    template = np.median(waves[..., REACH:-REACH], axis=1)
    likeness, shift = _match(waves, weights, template)
    conducted = likeness > Q["like"]
    return Shapes(peaks + shift, np.where(conducted, 0, 1), likeness, conducted, 100.0)


def _match(waves: Floats, weights: Floats, template: Floats) -> tuple[Floats, Floats]:
    """Each beat's best correlation with a template, and the shift in samples, with its fraction, that gives it."""
    template = template - template.mean(-1, keepdims=True)
    size = template.shape[-1]
    cross = np.einsum("lb,lbs->bs", weights, np.einsum("lbsk,lk->lbs", sliding_window_view(waves, size, -1), template))
    mean, square = (ndimage.uniform_filter1d(v, size)[..., HALF:-HALF] for v in (waves, waves**2))
    power = size * np.einsum("lb,lbs->bs", weights, square - mean**2)
    score = cross / np.sqrt(np.maximum(power * (weights.T @ (template**2).sum(-1))[:, None], 1e-12))
    best = score[:, 1:-1].argmax(1) + 1
    left, top, right = (score[np.arange(len(best)), best + step] for step in (-1, 0, 1))
    fraction = np.clip(0.5 * (right - left) / np.maximum(2 * top - left - right, 1e-12), -0.5, 0.5)
    return top, best + fraction - REACH
