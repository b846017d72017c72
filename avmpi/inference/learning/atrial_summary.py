"""What a window knows of the atria: from its f-waves, or from what f-waves would show of its electrogram."""

import math

import numpy as np

from avmpi.inference.learning.features import NO_FWAVES, AtrialSummary
from avmpi.model.atrial_walk import GOOD_SQI
from avmpi.observations import Observations
from avmpi.simulation.fwave_values import fwave_values

_LEAST_SHARE = 0.2  # of the beats; fewer good ones are likely to be noise that happened to look good
_LONGEST_CYCLE_MS = 400.0  # anything longer is a gap in the electrogram


def atrial_summary(observations: Observations, rows: slice) -> AtrialSummary:
    usable = observations.status[rows] == "ok"
    if observations.atrial_ms is None:
        mean_ms, sd_ms = observations.aa_mean_ms[rows], observations.aa_sd_ms[rows]
        good = usable & ~np.isnan(mean_ms) & ~(observations.sqi[rows] < GOOD_SQI)
    else:
        beat_ms = observations.time_ms[rows]
        mean_ms, sd_ms = fwave_values(observations.atrial_ms, beat_ms, beat_ms[0], beat_ms[-1])
        covered = (beat_ms >= observations.atrial_ms[0]) & (beat_ms <= observations.atrial_ms[-1])
        good = usable & covered & (mean_ms < _LONGEST_CYCLE_MS)
    if (share := good.sum() / usable.sum()) < _LEAST_SHARE:
        return NO_FWAVES
    sd_ms = sd_ms[good & ~np.isnan(sd_ms)]
    return AtrialSummary(share, float(np.median(mean_ms[good])), float(np.median(sd_ms)) if len(sd_ms) else math.nan)
