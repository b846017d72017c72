"""Run the particle filter forwards through a segment.

A beat that does not directly follow a filtered one is an anchor: particles start at rest before it, and it gets no
estimate. A beat that no particle explains is lost, and the filter then starts again from the prior.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from avmpi.core.observations import ANCHORING
from avmpi.inference.particle.allocation import first_counts
from avmpi.inference.particle.beat_proposal import BeatProposal, NodeModel
from avmpi.inference.particle.dynamics import Move, Rows
from avmpi.inference.particle.particle_filter import ParticleFilter, Workers
from avmpi.inference.summaries import PREDICTIONS
from avmpi.model.particles import ROW_WORDS


@dataclass
class FilterHistory:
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
    """The filter over one segment. It is an iterator, so a caller can save, stop or show progress between beats."""

    def __init__(self, model: NodeModel, run: range, workers: Workers) -> None:
        settings = model.settings
        self.model, self.run, self.workers = model, run, workers
        self.history = FilterHistory.empty(run, model.observations.status)
        counts = first_counts(settings, model.observations.mode)
        self.particles = ParticleFilter(
            workers,
            particles=counts.particles,
            copies=counts.copies,
            candidates=None if isinstance(settings.candidates, str) else settings.candidates,
            row_words=ROW_WORDS,
            seed=settings.seed,
            adaptive=bool(settings.adaptive),
        )

    def __iter__(self) -> Iterator[tuple[int, Rows | None]]:
        """Yield each weighed beat with this rank's share of its candidates, or with None if it gets no estimate."""
        history, given = self.history, self.model.observations.status
        while (beat := history.next_beat) < self.run.stop:
            history.next_beat += 1
            if given[beat] not in ANCHORING:
                continue
            row = beat - self.run.start
            has_parents = history.parents_beat >= 0
            follows_parents = has_parents and history.parents_beat == beat - 1
            anchor = given[beat] != "ok" or not follows_parents
            next_is_usable = beat + 1 < self.run.stop and given[beat + 1] == "ok"
            if anchor and not next_is_usable:
                history.status[row] = _status(given[beat], anchor=True, lost=False)  # no usable beat follows
                continue
            move = Move(beat, beat - history.parents_beat if has_parents else 0)
            proposal = BeatProposal(self.model, move, anchor=anchor, workers=self.workers)
            result = self.particles.step(beat, proposal)
            lost = result.candidates is None
            history.parents_beat = -1 if lost else beat  # a lost filter widens its search to the whole prior
            history.status[row] = _status(given[beat], anchor=anchor, lost=lost)
            if not anchor:
                history.ess[row], history.log_evidence[row] = result.ess, result.log_evidence
                history.predicted_rr_ms[row] = result.predicted
            yield beat, None if anchor else result.candidates


def _status(given: str, *, anchor: bool, lost: bool) -> str:
    """Return a beat's status after filtering, given its status in the observations."""
    if given != "ok":
        return given  # it was never to be estimated, so it cannot be lost
    if lost:
        return "lost"
    return "start" if anchor else "ok"
