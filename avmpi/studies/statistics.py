"""Pairing beats, and the tests of the studies."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

SAME_BEAT_MS = 50.0


def paired_beats(
    time_ms: NDArray[np.float64], other_ms: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The places in each series of the beats that are in both."""
    nearest = np.searchsorted((other_ms[1:] + other_ms[:-1]) / 2, time_ms)
    found = np.flatnonzero(np.abs(other_ms[nearest] - time_ms) <= SAME_BEAT_MS)
    return found, nearest[found]


def _known(differences: ArrayLike) -> NDArray[np.float64]:
    values = np.asarray(differences, dtype=np.float64)
    return values[~np.isnan(values)]


def wilcoxon_p(differences: ArrayLike, alternative: str) -> float:
    """Of the signed-rank test that the differences are "less" or "greater" than zero, or "two-sided"."""
    values = _known(differences)
    return (
        float(stats.wilcoxon(values, alternative=alternative).pvalue) if len(values) > 1 and values.any() else math.nan
    )


def shapiro_p(differences: ArrayLike) -> float:
    values = _known(differences)
    return float(stats.shapiro(values).pvalue) if len(values) > 2 and np.ptp(values) > 0 else math.nan


def p_text(p: float) -> str:
    """Three significant digits, which a table's fixed decimals would lose."""
    return "" if math.isnan(p) else f"{p:.3g}"
