"""What the networks make of one window's intervals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import SDS_IN_95
from avmpi.inference.learning.features import Window
from avmpi.inference.learning.networks import LEVELS, NUMPY, Weights, WindowOutput, beat_network, window_network

LEVEL_SHARES = np.diff(np.r_[0, (LEVELS[1:] + LEVELS[:-1]) / 2, 1]).astype(np.float32)  # from quantiles to a mean
_LOW, _HIGH = 1, -2  # the places of 0.025 and 0.975 in LEVELS

Floats = NDArray[np.float32]


class WindowEstimate(NamedTuple):
    """One window. `quantiles_ms` is by usable beat, property and level."""

    beats: NDArray[np.intp]
    features: Floats
    output: WindowOutput
    quantiles_ms: Floats

    @property
    def expected_ms(self) -> Floats:
        return (self.quantiles_ms * LEVEL_SHARES).sum(axis=2)

    @property
    def sd_ms(self) -> Floats:
        return sd_ms_of(self.quantiles_ms)


def sd_ms_of(quantiles_ms: Floats) -> Floats:
    width_ms = quantiles_ms[..., _HIGH] - quantiles_ms[..., _LOW]
    return ((width_ms + 1) / (2 * SDS_IN_95)).astype(np.float32)


def estimate_window(weights: Weights, window: Window) -> WindowEstimate:
    """The beats are scaled to the window's mean, which is the sharper estimate."""
    output = window_network(NUMPY, weights, window.features)
    quantiles_ms = beat_network(NUMPY, weights, output, window.beat_features(window.usable))
    estimate = WindowEstimate(window.usable, window.features, output, quantiles_ms)
    quantiles_ms *= (output.mean_ms / estimate.expected_ms.mean(axis=0))[:, None]
    return estimate


def as_vague_as_the_prior(weights: Weights, estimate: WindowEstimate) -> WindowEstimate:
    """The network's guess is kept within the prior's range, so that it cannot be wild, and given the prior's spread."""
    prior_ms = weights["prior.quantiles_ms"]
    spread_ms = prior_ms - (prior_ms * LEVEL_SHARES).sum(axis=1, keepdims=True)
    guess_ms = np.clip(estimate.expected_ms, prior_ms[:, _LOW], prior_ms[:, _HIGH])
    return estimate._replace(quantiles_ms=guess_ms[..., None] + spread_ms)
