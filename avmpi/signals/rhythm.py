"""Tell AF from other rhythms, beat by beat."""

import numpy as np
from scipy import ndimage

from avmpi.signals.traces import Flags, Floats, windows

R = dict(sd=0.03, floor=0.12, eps=0.2, sw=12.0, bias=0.0, near=0.5, K=6)


def rr_evidence(rr_ms: Floats) -> Floats:
    """For each interval, the log odds of AF against an organised rhythm. Intervals that are NaN give 0."""
    evidence = np.zeros(len(rr_ms))
    known = np.isfinite(rr_ms)
    if known.sum() < 4:
        return evidence
    x = np.log(rr_ms[known])
    mean = ndimage.uniform_filter1d(x, 21, mode="mirror")
    sd = np.sqrt(np.maximum(ndimage.uniform_filter1d(x**2, 21, mode="mirror") - mean**2, R["floor"] ** 2))
    random = np.exp(-0.5 * np.minimum(((x - mean) / sd) ** 2, 4)) / (sd * np.sqrt(2 * np.pi))
    K = int(R["K"])
    padded = np.pad(x, K, mode="reflect")
    share = np.full(K, (1 - R["near"]) / K)
    share[0] += R["near"]
    total = np.zeros(len(x))
    for side in (-1, 1):
        repeat = sum(
            share[k - 1] * np.exp(-np.abs(x - padded[K + side * k :][: len(x)]) / R["sd"]) for k in range(1, K + 1)
        ) / (2 * R["sd"])
        total -= 0.5 * np.log(R["eps"] + (1 - R["eps"]) * repeat / random)
    evidence[known] = total + R["bias"]
    return evidence


def episodes(evidence: Floats) -> Flags:
    """The split into AF and other rhythm that gathers most evidence, when each change of rhythm has a price."""
    price = R["sw"]
    lead = np.empty(len(evidence))  # by how much the best path that ends in AF leads the best that does not
    ahead = 0.0
    for beat, value in enumerate(evidence.tolist()):
        lead[beat] = ahead = min(max(ahead, -price), price) + value
    decided = np.abs(lead) > price
    decided[-1:] = True
    at = np.flatnonzero(decided)
    return lead[at[np.searchsorted(at, np.arange(len(lead)))]] > 0
