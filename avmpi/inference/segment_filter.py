"""The filter's way through a segment: anchors, breaks, and what to do when lost."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from avmpi.inference.beat_proposal import BeatProposal, NodeModel
from avmpi.inference.dynamics import Move, Rows
from avmpi.inference.particle_filter import PREDICTIONS, Crew, ParticleFilter


@dataclass
class Trail:
    """What the filter has found so far, a row for each beat of the run. It is the same on all ranks.

    With the parents, it is all that is needed to go on from `next_beat`.
    """

    next_beat: int
    parents_beat: int  # the beat that the parents explain; negative if there are none to go on from
    status: NDArray[np.str_]
    ess: NDArray[np.float64]
    log_evidence: NDArray[np.float64]
    predicted_rr_ms: NDArray[np.float32]

    @classmethod
    def empty(cls, run: range, status: NDArray[np.str_]) -> Self:
        unknown = np.full(len(run), np.nan)
        predicted = np.full((len(run), PREDICTIONS), np.nan, np.float32)
        return cls(run.start, -1, status[run.start : run.stop].copy(), unknown, unknown.copy(), predicted)


class SegmentFilter:
    """An iterator over the beats that it weighs, so that a caller can save, stop or show progress between them."""

    def __init__(self, model: NodeModel, run: range, crew: Crew) -> None:
        settings = model.settings
        self.model, self.run, self.crew = model, run, crew
        self.trail = Trail.empty(run, model.observations.status)
        self.particles = ParticleFilter(
            crew,
            particles=settings.particles,
            copies=model.copies,
            candidates=None if isinstance(settings.candidates, str) else settings.candidates,
            row_words=model.row_words,
            seed=settings.seed,
        )

    def __iter__(self) -> Iterator[tuple[int, Rows | None]]:
        """Each beat, with this rank's share of its candidates if it gets an estimate."""
        trail, given = self.trail, self.model.observations.status
        while (beat := trail.next_beat) < self.run.stop:
            trail.next_beat += 1
            if given[beat] not in ("ok", "start"):
                continue
            row = beat - self.run.start
            anchor = given[beat] == "start" or trail.parents_beat < 0 or trail.parents_beat != beat - 1
            if anchor and (beat + 1 == self.run.stop or given[beat + 1] != "ok"):
                trail.status[row] = "start"  # it anchors nothing, so it is passed like any break
                continue
            move = Move(beat, beat - trail.parents_beat if trail.parents_beat >= 0 else 0)
            weighed = self.particles.step(beat, BeatProposal(self.model, move, anchor=anchor, crew=self.crew))
            lost = weighed.candidates is None
            trail.parents_beat = -1 if lost else beat  # a lost filter widens its search to the whole prior
            trail.status[row] = "start" if given[beat] == "start" or (anchor and not lost) else "lost" if lost else "ok"
            if not anchor:
                trail.ess[row], trail.log_evidence[row] = weighed.ess, weighed.log_evidence
                trail.predicted_rr_ms[row] = weighed.predicted
            yield beat, None if anchor else weighed.candidates
