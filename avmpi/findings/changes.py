"""The change between two sets of beats of one recording, with an interval that allows for bias."""

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import SDS_IN_95, Posterior, WindowPosterior
from avmpi.inference.learning.change_errors import change_terms
from avmpi.inference.learning.errors import error_sd_ms
from avmpi.inference.learning.windows import infer_windows
from avmpi.inference.period_tables import is_day
from avmpi.inference.periods import Interval
from avmpi.inference.summaries import minute_of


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


def night_less_day(posterior: Posterior) -> Interval | None:
    """None unless the result has both, with intervals that hold."""
    used = dict(zip(posterior.overall.label.tolist(), posterior.overall.beats.tolist(), strict=True))
    if posterior.window_posterior is None or not (used.get("day") and used.get("night")):
        return None
    by_day = is_day(minute_of(posterior.observations))
    return change_between(posterior, by_day, ~by_day)
