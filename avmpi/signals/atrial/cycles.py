"""Which peaks of an envelope are activations: cycle length iteration (Ng et al., IEEE TBME 61(2), 2014)."""

import numpy as np
from numpy.typing import NDArray

from avmpi.signals.atrial.traces import Floats

BLANKING_MS = 50.0
LONGEST_MEAN_MS = 275.0
MEAN_OVER_MEDIAN_MS = 5.0
GAP_MEDIANS = 1.5


def select_activations(time_ms: Floats, height: Floats) -> NDArray[np.intp]:
    """Positions of the activations among peaks that rise in time and lie at least the blanking time apart.

    Missed activations lengthen the mean interval more than the median, so peaks are taken from the largest down
    until the two agree. Long gaps that remain are then given their largest peak.
    """
    order = np.argsort(-height, kind="stable")
    if len(order) < 3:
        return np.sort(order)
    fewest = max(3, int((time_ms[-1] - time_ms[0]) / LONGEST_MEAN_MS))
    for count in range(min(fewest, len(order)), len(order) + 1):
        chosen = np.sort(order[:count])
        intervals = np.sort(np.diff(time_ms[chosen]))
        median_ms = (intervals[(count - 2) // 2] + intervals[(count - 1) // 2]) / 2
        if intervals.mean() < min(LONGEST_MEAN_MS, median_ms + MEAN_OVER_MEDIAN_MS):
            break
    while True:
        gaps = np.flatnonzero((np.diff(time_ms[chosen]) > GAP_MEDIANS * median_ms) & (np.diff(chosen) > 1))
        if not len(gaps):
            return chosen
        found = [chosen[gap] + 1 + height[chosen[gap] + 1 : chosen[gap + 1]].argmax() for gap in gaps]
        chosen = np.insert(chosen, gaps + 1, found)
