"""What to hold a result against: the prior, and a prediction that needs no model."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from avmpi.estimates import LEAST_NARROWING, PROPERTIES, Posterior
from avmpi.inference.free_running import typical_beat
from avmpi.model.atrial_walk import Atria, atria_from_fwaves
from avmpi.model.kernels.drift import draw_theta
from avmpi.model.purposes import Purpose
from avmpi.observations import Observations
from avmpi.settings import Settings
from avmpi.simd.streams import stream

BASELINE_INTERVALS = 200
_FEWEST_BASELINE_INTERVALS = 20
_PRIOR_SAMPLES = 4000

SAYS_LITTLE = "The data say little about"
FAR_WORSE = 0.7  # in mean log density: the model gives the real beats half the baseline's chance
LOW_ESS = 100


def typical_atria(observations: Observations, settings: Settings) -> Atria:
    """The recording's atrial rhythm in three numbers."""
    if observations.atrial_ms is not None:
        intervals_ms = np.diff(observations.atrial_ms)
        intervals_ms = intervals_ms[intervals_ms < 3 * np.median(intervals_ms)]  # longer ones are gaps
        return Atria(float(intervals_ms.mean()), 0.0, float(intervals_ms.std()))
    mean_ms, sd_ms, sqi = (
        float(np.median(known)) if len(known := values[~np.isnan(values)]) else math.nan
        for values in (observations.aa_mean_ms, observations.aa_sd_ms, observations.sqi)
    )
    return atria_from_fwaves(mean_ms, sd_ms, sqi, settings.atrial_spread)


def prior_properties(atria: Atria, coupling_ms: float, seed: int) -> NDArray[np.float32]:
    """The properties of a beat of nodes drawn from the prior, once they have left their state of rest."""
    index = np.arange(_PRIOR_SAMPLES, dtype=np.uint32)
    theta = draw_theta(stream(seed, Purpose.PRIOR, 0), index, np.zeros(len(index), np.int32))
    beats, _, phi = typical_beat(theta, stream(seed, Purpose.ATRIA, 0), atria, coupling_ms)
    return phi[beats]


def baseline_log_evidence(observations: Observations) -> NDArray[np.float64]:
    """The log density of each usable interval under a Gaussian kernel density of the 200 usable ones before it."""
    usable = np.flatnonzero(observations.status == "ok")
    rr_ms, scores = observations.rr_ms[usable], np.full(len(observations), np.nan)
    earlier_ms = sliding_window_view(np.concatenate([np.full(BASELINE_INTERVALS, np.nan), rr_ms]), BASELINE_INTERVALS)
    for first in range(_FEWEST_BASELINE_INTERVALS, len(usable), 2000):
        rows = slice(first, min(first + 2000, len(usable)))
        count = np.minimum(np.arange(rows.start, rows.stop), BASELINE_INTERVALS)
        width_ms = np.maximum(np.nanstd(earlier_ms[rows], axis=1) * count**-0.2, 5.0)  # Scott's rule
        kernels = np.exp(-0.5 * ((earlier_ms[rows] - rr_ms[rows, None]) / width_ms[:, None]) ** 2)
        density = np.nansum(kernels, axis=1) / (count * width_ms * math.sqrt(2 * math.pi))
        scores[usable[rows]] = np.log(np.maximum(density, 1e-300))
    return scores


def floored(log_density: NDArray[np.float64]) -> NDArray[np.float64]:
    """Mix in one part in a thousand of a flat density over 3 s, so that one wild beat cannot decide a mean score."""
    return np.logaddexp(log_density + math.log(0.999), math.log(0.001 / 3000))


def fit_warnings(posterior: Posterior) -> list[str]:
    """What a reader should know of how well the model did."""
    ok, lost = posterior.status == "ok", np.count_nonzero(posterior.status == "lost")
    warnings = []
    if lost > 0.01 * (ok.sum() + lost):
        warnings.append(
            f"No particle explained {lost} of {ok.sum() + lost} usable beats, so they have no estimate. "
            "Check the beat detection and the atrial signal, or use more particles."
        )
    if not ok.any():
        return warnings
    if (thin := np.mean(posterior.ess[ok] < LOW_ESS)) > 0.05:
        warnings.append(
            f"Fewer than {LOW_ESS} particles carried the weight at {thin:.0%} of the beats, so those regions are "
            "rough and too narrow. Use more particles."
        )
    if vague := [
        name.upper() for name, gain in zip(PROPERTIES, posterior.narrowing, strict=True) if gain < LEAST_NARROWING
    ]:
        warnings.append(
            f"{SAYS_LITTLE} {', '.join(vague)}: the 95% region is less than {LEAST_NARROWING:.0%} "
            "narrower than the prior's. The values are mostly the prior's."
        )
    scored = ~np.isnan(posterior.log_evidence) & ~np.isnan(posterior.baseline_log_evidence)
    if scored.sum() >= _FEWEST_BASELINE_INTERVALS:
        behind = np.mean(floored(posterior.baseline_log_evidence[scored]) - floored(posterior.log_evidence[scored]))
        if behind > FAR_WORSE:
            warnings.append(
                f"The model predicts the beats far worse than a kernel density of the earlier intervals does "
                f"({behind:.2f} lower in mean log density). The rhythm may not be conducted AF."
            )
    return warnings
