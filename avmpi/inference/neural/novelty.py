"""Knowing a window unlike anything simulated: a mixture of normal densities over its plainest summaries."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from avmpi.inference.neural import features as at
from avmpi.inference.neural.networks import Weights

_SECOND_ROW = at.LAGGED + at.COSINES_BY_LAG[0]
_PLAIN = [
    *(at.LOG_BEATS, at.LOG_MEDIAN, at.LOG_CYCLE),
    *(at.BANDS + band for band in (3, 6, 9, 16, 19, 22)),
    *(at.LAGGED, at.LAGGED + 1, _SECOND_ROW, _SECOND_ROW + 1, at.SECOND_LAG, at.THIRD_LAG, at.FAR_LAGGED),
    at.BLOCK_SD,
]
BEAT_COUNTS = (8, 20, 50, 120, 250)  # short windows scatter more, so each range of counts has its own threshold
# Every training node was chosen to be more irregular. The few that a change made regular are so like each other, and so
# like sinus rhythm, that the mixture finds them familiar.
_LEAST_IRREGULARITY, _FEWEST_PAIRS = 0.2, 20


def _irregularity(features: NDArray[np.floating]) -> NDArray[np.floating]:
    """From the 10th to the 90th percentile of the log of an interval over the one before."""
    steps = features[:, at.STEP_QUANTILES]
    return steps[:, 3] - steps[:, 1]


def plain_summaries(features: NDArray[np.floating]) -> NDArray[np.float64]:
    """The count, the rates, the density's shape, and how an interval depends on those before.

    Finer summaries are left out: real windows may differ in those without misleading the network much.
    """
    features = features.astype(np.float64)
    widths = features[:, at.BAND_STEPS + 3 : at.LAGGED - 3]
    log_range = np.log(features[:, at.BANDS + 22] - features[:, at.BANDS + 3] + 0.01)
    log_step = np.log(_irregularity(features) + 0.01)
    # How far the intervals gather in a few clusters, as in flutter; and how smoothly they move.
    return np.column_stack(
        [features[:, _PLAIN], widths.mean(axis=1) - log_range, widths.std(axis=1), log_step - log_range]
    )


def log_densities(weights: Weights, summaries: NDArray[np.floating]) -> NDArray[np.float64]:
    """By window and member of the mixture."""
    gaps = summaries[:, None, :] - weights["novelty.means"]
    whitened = np.einsum("wmj,mij->wmi", gaps, weights["novelty.inverse_roots"])  # not BLAS, so in a fixed order
    return weights["novelty.log_peaks"] - np.square(whitened).sum(axis=2) / 2


def familiarity(weights: Weights, features: NDArray[np.floating]) -> NDArray[np.float64]:
    return logsumexp(log_densities(weights, plain_summaries(features)), axis=1)


def count_range(features: NDArray[np.floating]) -> NDArray[np.intp]:
    return np.searchsorted(np.log(BEAT_COUNTS), features[:, at.LOG_BEATS])


def is_unfamiliar(weights: Weights, features: NDArray[np.floating]) -> NDArray[np.bool_]:
    pairs = np.exp(features[:, at.LOG_BEATS]) * features[:, at.PAIRED_SHARE]
    regular = (pairs > _FEWEST_PAIRS) & (_irregularity(features) < _LEAST_IRREGULARITY)
    return regular | (familiarity(weights, features) < weights["novelty.least"][count_range(features)])
