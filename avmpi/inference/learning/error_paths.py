"""Draws of the error from beat to beat, so that a trajectory keeps its bias as long as the true error does."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from avmpi.estimates import WindowPosterior
from avmpi.inference.learning.errors import FADE_MS, FADING, OF_BEAT, OF_ELECTRODE, OF_WINDOW, QUICK, SHARED
from avmpi.model.purposes import Purpose
from avmpi.simd.streams import particle_uniforms, stream

# A fading component is blended between draws this many fading times apart, which gives it the same memory in all as
# the process that it stands for. So any beat can be drawn without those before it, on any rank and in any segment.
_KNOT_SPACING = math.pi**2 / 8
_MOST_LASTING_SHARE = 0.97  # of a beat's variance

Floats = NDArray[np.float32]


class ErrorPaths:
    def __init__(self, seed: int, windows: WindowPosterior, time_ms: NDArray[np.float64]) -> None:
        self._seed, self._windows, self._since_ms = seed, windows, time_ms - time_ms[0]
        numbers, first_beats = np.unique(windows.window, return_index=True)
        self._first_beats = first_beats[numbers >= 0]  # these name the windows alike in all segments
        self._drawn: dict[tuple[int, int, range], Floats] = {}

    def places(self, beat: int, trajectories: range) -> Floats:
        """By trajectory and property, its place in this usable beat's posterior: uniform from 0 to 1."""
        sizes = self._sizes(beat)
        terms = [(component, 0, 1.0) for component in (*range(SHARED), *range(OF_ELECTRODE, sizes.shape[1]))]
        terms += [(OF_WINDOW, int(self._first_beats[self._windows.window[beat]]), 1.0), (OF_BEAT, beat, 1.0)]
        for component, fade_ms in enumerate(FADE_MS, FADING):
            knot, past = divmod(self._since_ms[beat] / (_KNOT_SPACING * fade_ms), 1)
            angle = past * math.pi / 2
            terms += [(component, int(knot), math.cos(angle)), (component, int(knot) + 1, math.sin(angle))]
        keys = [(component, number, trajectories) for component, number, _ in terms]
        self._drawn = {key: self._drawn[key] if key in self._drawn else self._normals(*key) for key in keys}
        total = np.zeros((len(sizes), len(trajectories)), np.float32)
        for key, (component, _, factor) in zip(keys, terms, strict=True):
            total += self._drawn[key] * (sizes[:, component, None] * np.float32(factor))
        return np.ascontiguousarray(ndtr(total).T)

    def _sizes(self, beat: int) -> Floats:
        """By property and component, with squares that add up to 1. The beat's own component takes what is left."""
        windows, window = self._windows, self._windows.window[beat]
        sizes = windows.error_ms[window] / (windows.beat_sd_ms[window] * windows.relative_sd[beat])[:, None]
        sizes[:, FADING : FADING + QUICK] *= windows.relative_sd[beat, :, None]
        if windows.unfamiliar[window]:
            sizes[:], sizes[:, [0, OF_WINDOW]] = 0, 1
        sizes[:, OF_BEAT] = 0
        lasting = np.square(sizes).sum(axis=1, keepdims=True)
        sizes /= np.sqrt(np.maximum(lasting / _MOST_LASTING_SHARE, 1))
        sizes[:, OF_BEAT] = np.sqrt(1 - np.square(sizes).sum(axis=1))
        return sizes

    def _normals(self, component: int, number: int, trajectories: range) -> Floats:
        index = np.arange(trajectories.start, trajectories.stop, dtype=np.uint32)
        return ndtri(particle_uniforms(stream(self._seed, Purpose.ERROR + component, number), index))
