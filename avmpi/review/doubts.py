"""Where a person should look first. Places that would put a wrong interval into the model come before the rest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from avmpi.observations import Observations
from avmpi.signals.traces import Floats, runs

MOST_DOUBTS = 300
_APART_MS = 5000.0  # nearer ones are seen together
_AROUND_BEATS = 61


class Doubt(NamedTuple):
    weight: float
    time_ms: float
    reason: str


def doubtful_places(beats: Observations, lost_ms: Floats) -> list[Doubt]:
    found = [Doubt(2.5, time_ms, "The model could not explain this beat") for time_ms in lost_ms.tolist()]
    kept: list[Doubt] = []
    for each in sorted([*found, *_odd_intervals(beats), *_stretches(beats)], key=lambda doubt: -doubt.weight):
        if all(abs(each.time_ms - other.time_ms) > _APART_MS for other in kept):
            kept.append(each)
            if len(kept) == MOST_DOUBTS:
                break
    return kept


def _odd_intervals(beats: Observations) -> Iterator[Doubt]:
    used = np.flatnonzero(np.isin(beats.status, ("ok", "pause")) & np.isfinite(beats.rr_ms))
    if not len(used):
        return
    rr_ms = beats.rr_ms[used]
    low_ms, high_ms = (ndimage.percentile_filter(rr_ms, rank, _AROUND_BEATS, mode="mirror") for rank in (10, 90))
    for ratio, least, reason in ((rr_ms / high_ms, 1.45, "a missed beat?"), (low_ms / rr_ms, 1.35, "an extra beat?")):
        for i in np.flatnonzero(ratio > least):
            weight = 2 * min(ratio[i] / least, 2)
            yield Doubt(float(weight), float(beats.time_ms[used[i]]), f"{rr_ms[i]:.0f} ms: {reason}")


def _stretches(beats: Observations) -> Iterator[Doubt]:
    time_ms, status = beats.time_ms, beats.status
    conducted = np.flatnonzero(np.isin(status, ("ok", "not_af")))
    for first, stop in runs(status[conducted] == "ok"):
        weight = 2.2 if stop - first < 60 else 1.8  # a short episode is the likelier to be none
        if first > 0:
            yield Doubt(weight, float(time_ms[conducted[first]]), f"AF begins, for {stop - first:,} beats")
        if stop < len(conducted):
            yield Doubt(weight, float(time_ms[conducted[stop - 1]]), "AF ends")
    for first, stop in runs(status == "noise"):
        yield Doubt(1 + min(stop - first, 50) / 100, float(time_ms[first]), f"Noise, for {stop - first:,} beats")
    for first, stop in runs(status == "ectopic"):
        if stop - first >= 3:
            yield Doubt(1.2, float(time_ms[first]), f"{stop - first:,} ectopic beats in a row")
    for each in time_ms[status == "gap"].tolist():
        yield Doubt(1.0, each, "The signal returns after a gap")
