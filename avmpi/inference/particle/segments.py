"""Cutting a recording into segments, and sharing ranks among them. The cuts never depend on the ranks."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from avmpi.core.observations import Observations
from avmpi.core.settings import Settings
from avmpi.inference.particle.allocation import MOST_GROWTH, first_counts

_PARTICLES_PER_RANK = 3_000_000  # keeps a rank under 1 GiB
_BASE_BYTES = 400e6  # the interpreter, the libraries and the buffers of checkpoints
# Measured by `avmpi bench`, with a margin. A particle's weight and its count of tries are kept, and distinct parents.
_WEIGHING_BYTES = 8
_BYTES_WITH_COPIES, _BYTES_WITHOUT_COPIES = 50, 90
STEP_OVERHEAD_PARTICLES = 4000  # what a step's Python and collectives cost, in particles' worth of time


class Segment(NamedTuple):
    """A part of a recording. The filter runs over the beats `run`, and reports `core`, which omits the overlaps."""

    number: int
    core: range
    run: range


def cut(observations: Observations, settings: Settings) -> list[Segment]:
    """Cut the recording into segments that cover every beat, with about equally many usable beats in each."""
    beats, usable = len(observations), np.flatnonzero(observations.status == "ok")
    count = max(math.ceil(len(usable) / settings.segment_beats), 1)
    edges = [0, *(int(usable[len(usable) * i // count]) for i in range(1, count)), beats]
    return [
        Segment(
            number,
            range(first, stop),
            range(max(first - settings.overlap_beats, 0), min(stop + settings.overlap_beats, beats)),
        )
        for number, (first, stop) in enumerate(itertools.pairwise(edges))
    ]


def rank_memory_bytes(settings: Settings, mode: str, members: int) -> float:
    """Estimate the peak memory of a rank, when `members` ranks share a segment."""
    if not settings.uses_particles:
        return _BASE_BYTES
    particle_bytes = _BYTES_WITH_COPIES if mode == "ecg" and settings.copies > 1 else _BYTES_WITHOUT_COPIES
    if settings.adaptive:
        particle_bytes += MOST_GROWTH * _WEIGHING_BYTES
    return _BASE_BYTES + particle_bytes * first_counts(settings, mode).particles / members


def group_count(segments: int, ranks: int, settings: Settings) -> int:
    """Return the number of groups of ranks: as set, or else the one that should finish first within the memory."""
    if not settings.uses_particles:
        return ranks  # without particles, there is nothing for a group to share
    if settings.ranks_per_segment is not None:
        return max(ranks // settings.ranks_per_segment, 1)

    def duration(groups: int) -> float:
        members = ranks // groups
        overhead = STEP_OVERHEAD_PARTICLES * (1 + math.log2(members))
        return math.ceil(segments / groups) * (settings.particles / members + overhead)

    most = max(min(segments, ranks // math.ceil(settings.particles / _PARTICLES_PER_RANK)), 1)
    return min(range(most, 0, -1), key=duration)
