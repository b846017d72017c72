"""The chance of each centre of the library at a beat, given only the beats before it."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from avmpi.inference.learning import raking
from avmpi.inference.learning.centres import Library, rhythm_bin
from avmpi.inference.learning.networks import LEVELS
from avmpi.inference.learning.windows import window_before
from avmpi.observations import Observations

CHANGE_CHANCE = 0.003  # that the patient's centre changes at a beat
MEMORY_BEATS = 300  # a segment also learns from this many beats before it
# The library is sparse and its histograms are noisy, so a beat counts for only a share of its log likelihood.
_SHARP_TEMPERING, _BROAD_TEMPERING = 0.4, 0.08
_SHARP_SHARE, _WINDOW_SHARE, _FLAT_SHARE = 0.55, 0.42, 0.03
_WINDOW_EVERY_BEATS = 32
_WINDOW_WIDENING = 1.4  # the node may have moved since, and a centre's properties are known only roughly

Chances = NDArray[np.float32]


class RhythmBelief:
    """By the intervals' histogram alone: the forward algorithm of a hidden Markov model."""

    def __init__(self, library: Library, rr_ms: NDArray[np.float64], first: int, tempering: float) -> None:
        """`rr_ms` is NaN for a beat that says nothing of the node."""
        self._log_fit, self._rr_ms, self._first, self._tempering = library.log_fit, rr_ms, first, np.float32(tempering)
        self._flat = np.full(len(library.parents), 1 / len(library.parents), np.float32)
        self._beat, self._chance = first, self._flat

    def before(self, beat: int) -> Chances:
        """Quick if the beats are asked for in order."""
        if beat < self._beat:
            self._beat, self._chance = self._first, self._flat
        while self._beat < beat:
            self._beat, self._chance = self._beat + 1, self._after(self._chance, self._rr_ms[self._beat])
        return self._chance

    def _after(self, chance: Chances, rr_ms: float) -> Chances:
        if rr_ms > 0:
            chance = chance * np.exp(self._tempering * self._log_fit[rhythm_bin(rr_ms)])
        return chance * np.float32((1 - CHANGE_CHANCE) / chance.sum()) + CHANGE_CHANCE * self._flat[0]


class Belief:
    """A mixture of three. The sharp one predicts best, and the flat one has particles waiting for a sudden change.

    The third is the posterior of the five minutes before the beat, as weights on the library: a broad belief in the
    rhythm, raked until the centres' properties have that window's quantiles.
    """

    def __init__(self, library: Library, observations: Observations, coupling_ms: float, first: int) -> None:
        self._library, self._observations, self._coupling_ms = library, observations, coupling_ms
        rr_ms, first = np.where(observations.status == "ok", observations.rr_ms, np.nan), max(first - MEMORY_BEATS, 0)
        self._sharp = RhythmBelief(library, rr_ms, first, _SHARP_TEMPERING)
        self._broad = RhythmBelief(library, rr_ms, first, _BROAD_TEMPERING)
        self._raked_at, self._factors = -1, np.ones(len(library.parents), np.float32)

    def before(self, beat: int) -> Chances:
        if (rake_at := beat - beat % _WINDOW_EVERY_BEATS) != self._raked_at:
            self._raked_at, self._factors = rake_at, self._window_factors(rake_at)
        by_window = self._broad.before(beat) * self._factors
        by_window *= np.float32(_WINDOW_SHARE / by_window.sum())
        return _SHARP_SHARE * self._sharp.before(beat) + by_window + np.float32(_FLAT_SHARE / len(by_window))

    def _window_factors(self, beat: int) -> Chances:
        broad = self._broad.before(beat)
        if (window := window_before(self._observations, self._coupling_ms, beat)) is None:
            return np.ones_like(broad)
        quantiles_ms = window.mean_ms[:, None] + _WINDOW_WIDENING * np.exp(window.log_sd)[:, None] * ndtri(LEVELS)
        bins = raking.bins_of(self._library.phi, quantiles_ms.astype(np.float32))
        return (raking.raked(bins, broad) / broad).astype(np.float32)
