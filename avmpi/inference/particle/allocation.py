"""Give a hard beat more particles than an easy one.

A beat is hard if few particles predict it, so that their effective sample size (ESS) is a low share s of their count n.
Such a beat is weighed again with several children for each parent. It adds a variance in proportion to `1 / (n s)`, and
for a given amount of work the sum over beats is least if n is in proportion to `1 / sqrt(s)`. This is Neyman's
allocation (J R Stat Soc 97:558, 1934). The authors' release adapts its count too, by the sum of the weights.
"""

import math
from typing import NamedTuple

from avmpi.core.settings import MAX_PARTICLES, Settings

# A typical beat of a real record has an ESS of 17% of the particles, and one in twenty is under this share. A higher
# limit makes more beats precise, but their first weighing is wasted. Both were chosen on real records.
LEAST_ESS_SHARE = 0.05
_SHARE_WITHOUT_GROWTH = 0.5  # sets the constant of proportion, so that the least growth is threefold
MOST_GROWTH = 16  # bounds the time and the memory of a beat that no count would explain
# For the same precision the EGM filter needs twice the particles, but no more parents.
_EGM_CHILDREN = 2


class Counts(NamedTuple):
    """The particles that each beat begins with, and how many of them share a resampled parent."""

    particles: int
    copies: int


def first_counts(settings: Settings, mode: str) -> Counts:
    """Return what this filter begins each beat with. The EGM filter has copies only if its count adapts."""
    if mode == "ecg":
        return Counts(settings.particles, settings.copies)
    copies = min(_EGM_CHILDREN, MAX_PARTICLES // settings.particles) if settings.adaptive else 1
    return Counts(settings.particles * copies, copies)


def growth(particles: int, ess: float) -> int:
    """Return how many times as many particles a beat needs, given the ESS of the usual count. 1 means no more."""
    ess_share = max(ess, 1.0) / particles
    if ess_share >= LEAST_ESS_SHARE:
        return 1
    needed = round(math.sqrt(_SHARE_WITHOUT_GROWTH / ess_share))
    return min(needed, MOST_GROWTH, MAX_PARTICLES // particles)
