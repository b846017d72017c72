"""Tell AF from other rhythms. Each source gives every beat its evidence: the log odds of AF against the rest."""

import numpy as np
from scipy import ndimage

from avmpi.signals.traces import Flags, Floats

NEIGHBOURS = 10
REPEAT_SCATTER = 0.03  # how closely an organised rhythm repeats an interval, at 80 beats a minute
LEAST_AF_SCATTER = 0.13  # of log RR, at that rate
SAME_PRELUDE = 0.08
SURPRISES = 0.15  # the share of an organised rhythm's intervals that repeat nothing, as around a premature beat
CHANGE_PRICE = 8.0
BENEFIT_OF_DOUBT = 3.0  # a few dozen beats of AF can look organised by chance
P_WAVES_SEEN = 0.4
FIBRILLATING_MS = 220.0
NEAR_REGULAR = 0.03


def rr_evidence(rr_ms: Floats) -> Floats:
    """In AF an interval is a random draw. In any other rhythm, ectopy included, it repeats one nearby.

    Above all it repeats one that came after a similar interval, which explains bigeminy, pauses after premature
    beats and sinus arrhythmia. Intervals that are NaN are passed over.
    """
    evidence, known = np.zeros(len(rr_ms)), np.isfinite(rr_ms)
    if np.count_nonzero(known) < 4:
        return evidence
    log_rr = np.log(rr_ms[known])
    mean, square = (ndimage.uniform_filter1d(v, 2 * NEIGHBOURS + 1, mode="mirror") for v in (log_rr, log_rr**2))
    slowness = np.clip(np.exp(mean) / 750, 0.6, 1.3)  # every rhythm is steadier when fast
    sd = np.sqrt(np.maximum(square - mean**2, (slowness * LEAST_AF_SCATTER) ** 2))
    at_random = np.exp(-0.5 * np.minimum(((log_rr - mean) / sd) ** 2, 4)) / (sd * np.sqrt(2 * np.pi))
    scatter = slowness * REPEAT_SCATTER
    for as_repeat in (_repeat_density(log_rr, scatter), _repeat_density(log_rr[::-1], scatter[::-1])[::-1]):
        evidence[known] -= 0.5 * np.nan_to_num(np.log(SURPRISES + (1 - SURPRISES) * as_repeat / at_random))
    return evidence


def _repeat_density(log_rr: Floats, scatter: Floats) -> Floats:
    """The density of each interval under a mixture of the intervals before it; NaN for the first."""
    density, total = np.zeros(len(log_rr)), np.zeros(len(log_rr))
    for lag in range(1, min(NEIGHBOURS + 1, len(log_rr))):
        distance = np.abs(log_rr[lag:] - log_rr[:-lag])
        weight = (0.05 + np.exp(-np.append(np.inf, distance[:-1]) / SAME_PRELUDE)) / lag**0.7
        density[lag:] += weight * np.exp(-distance / scatter[lag:])
        total[lag:] += weight
    total[0] = np.nan
    return density / (2 * scatter * total)


def p_wave_evidence(p_wave: Floats, time_ms: Floats) -> Floats:
    """P waves speak against AF more than their absence speaks for it."""
    evidence = np.nan_to_num(np.interp(p_wave, (0, 0.3, 0.55, 0.8), (0.5, 0, -0.1, -1)))
    # At fast rates, what repeats before the QRS may be the T wave.
    usual_ms = ndimage.median_filter(np.diff(time_ms, prepend=time_ms[:1]), 5, mode="nearest")
    return np.where(evidence < 0, evidence * np.interp(usual_ms, (400, 600), (0, 1)), evidence)


def activation_evidence(atrial_ms: Floats, time_ms: Floats) -> Floats:
    """Atria that are seen to fibrillate outweigh even a regular pulse."""
    window_ms = 4000
    count = np.searchsorted(atrial_ms, time_ms + window_ms / 2) - np.searchsorted(atrial_ms, time_ms - window_ms / 2)
    return np.where(count > window_ms / FIBRILLATING_MS, 2.0, 0.0)


def episodes(evidence: Floats) -> Flags:
    """The split into AF and other rhythms that gathers most evidence, when each change has a price (Viterbi)."""
    lead = np.empty(len(evidence))  # of the best split that ends in AF, over the best that does not
    ahead = BENEFIT_OF_DOUBT
    for beat, value in enumerate(evidence.tolist()):
        lead[beat] = ahead = min(max(ahead, -CHANGE_PRICE), CHANGE_PRICE) + value
    # Where the lead exceeds the price, both splits pass through one state, and so settle the beats before.
    settled = np.abs(lead) > CHANGE_PRICE
    settled[-1:] = True
    at = np.flatnonzero(settled)
    return lead[at[np.searchsorted(at, np.arange(len(lead)))]] > 0


def near_regular(rr_ms: Floats) -> bool:
    """Whether successive intervals differ far less than in conducted AF."""
    changes = np.abs(np.diff(np.log(rr_ms)))
    changes = changes[np.isfinite(changes)]
    return len(changes) >= 4 and bool(np.median(changes) < NEAR_REGULAR)
