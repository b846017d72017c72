"""The mean of any set of beats, and the change between two sets, each with an interval that allows for bias."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import PROPERTIES, SDS_IN_95, Posterior, WindowPosterior
from avmpi.inference.learning.change_errors import change_terms
from avmpi.inference.learning.errors import error_sd_ms
from avmpi.inference.learning.windows import infer_windows


class Interval(NamedTuple):
    """An estimate and its 95% interval, by property, in ms. All are NaN for a period without a used beat."""

    estimate: NDArray[np.float64]
    q025: NDArray[np.float64]
    q975: NDArray[np.float64]

    @classmethod
    def unknown(cls) -> "Interval":
        return cls(*np.full((3, len(PROPERTIES)), np.nan))

    def widened(self, other: "Interval") -> "Interval":
        """This estimate, in an interval that also spans the other's."""
        known = ~np.isnan(self.estimate)
        low, high = np.fmin(self.q025, other.q025), np.fmax(self.q975, other.q975)
        return Interval(self.estimate, np.where(known, low, np.nan), np.where(known, high, np.nan))


def mean_of(windows: WindowPosterior, time_ms: NDArray[np.float64], beats: NDArray[np.intp]) -> Interval:
    """By the windows alone, over these usable beats, in rising order."""
    if not len(beats):
        return Interval.unknown()
    mean_ms = windows.expected_ms[beats].mean(axis=0, dtype=np.float64)
    reach_ms = SDS_IN_95 * error_sd_ms(windows, time_ms, beats, np.full(len(beats), 1 / len(beats)))
    # Symmetric in the square root: as wide as a normal interval, but skewed as the errors are, and never below zero.
    low_ms = np.maximum(mean_ms - reach_ms / 2, 0) ** 2 / mean_ms
    return Interval(mean_ms, low_ms, low_ms + 2 * reach_ms)


def windows_of(posterior: Posterior) -> WindowPosterior:
    """A result of format 1 stored none, but its observations give them."""
    return posterior.window_posterior or infer_windows(posterior.observations, posterior.coupling_ms)


def change_between(posterior: Posterior, reference: NDArray[np.bool_], period: NDArray[np.bool_]) -> Interval:
    """The mean over the estimated beats of `period`, less that over those of `reference`. Each marks beats.

    The bias that the two share cancels, so this is narrower than their own intervals suggest.
    Under the paper's drift the estimate is the filter's, and the interval is widened to hold it.
    """
    observations, used = posterior.observations, posterior.status == "ok"
    reference, period = reference & used, period & used
    if not (reference.any() and period.any()):
        return Interval.unknown()
    windows, beats = windows_of(posterior), np.flatnonzero(reference | period)
    weights = (period / period.sum() - reference / reference.sum())[beats]
    change_ms = (windows.expected_ms[beats] * weights[:, None]).sum(axis=0)
    asked = windows, observations.time_ms, beats, weights
    unseen_variance = np.square(windows.change_sizes * change_terms(*asked)).sum(axis=0)
    reach_ms = SDS_IN_95 * np.sqrt(error_sd_ms(*asked) ** 2 + unseen_variance)
    by_windows = Interval(change_ms, change_ms - reach_ms, change_ms + reach_ms)
    if posterior.means_from_windows:
        return by_windows
    by_filter = _filter_mean_ms(posterior, period) - _filter_mean_ms(posterior, reference)
    return Interval(by_filter, by_filter, by_filter).widened(by_windows)


def _filter_mean_ms(posterior: Posterior, beats: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Over all samples in which the pathway fired."""
    fired = 1 - posterior.silent_share[beats].astype(np.float64)
    total = np.nansum(posterior.statistic("mean")[beats] * fired, axis=0)
    return total / np.where(fired.any(axis=0), fired.sum(axis=0), np.nan)
