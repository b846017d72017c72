"""Knowing a window unlike anything simulated: a mixture of normal densities over its plainest summaries."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from avmpi.inference.learning import features as at
from avmpi.inference.learning.networks import Weights

_SECOND_ROW = at.LAGGED + at.COSINES_BY_LAG[0]
# How many beats, the rates, the density's shape, and how an interval depends on those before. Finer summaries are left
# out: real windows may differ in those without misleading the network much.
SUMMARIES = [
    at.LOG_BEATS,
    at.LOG_MEDIAN,
    at.LOG_CYCLE,
    *(at.BANDS + band for band in (3, 6, 9, 16, 19, 22)),
    *(at.LAGGED, at.LAGGED + 1, _SECOND_ROW, _SECOND_ROW + 1, at.SECOND_LAG, at.THIRD_LAG, at.FAR_LAGGED),
    at.BLOCK_SD,
]
BEAT_COUNTS = (8, 20, 50, 120, 250)  # short windows scatter more, so each range of counts has its own threshold


def log_densities(weights: Weights, summaries: NDArray[np.floating]) -> NDArray[np.float64]:
    """By window and member of the mixture."""
    gaps = summaries.astype(np.float64)[:, None, :] - weights["novelty.means"]
    whitened = np.einsum("wmj,mij->wmi", gaps, weights["novelty.inverse_roots"])  # not BLAS, so in a fixed order
    return weights["novelty.log_peaks"] - np.square(whitened).sum(axis=2) / 2


def familiarity(weights: Weights, features: NDArray[np.floating]) -> NDArray[np.float64]:
    return logsumexp(log_densities(weights, features[:, SUMMARIES]), axis=1)


def count_range(features: NDArray[np.floating]) -> NDArray[np.intp]:
    return np.searchsorted(np.log(BEAT_COUNTS), features[:, at.LOG_BEATS])


def is_unfamiliar(weights: Weights, features: NDArray[np.floating]) -> NDArray[np.bool_]:
    return familiarity(weights, features) < weights["novelty.least"][count_range(features)]
