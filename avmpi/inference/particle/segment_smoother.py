"""Run the smoother backwards through a segment. The trajectories are divided among the ranks."""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial

import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.ranks import share
from avmpi.inference.particle.beat_proposal import NodeModel
from avmpi.inference.particle.dynamics import Rows
from avmpi.inference.particle.particle_filter import Workers
from avmpi.inference.particle.segments import Segment
from avmpi.inference.particle.smoother import Chunk, prepared, sample_backward
from avmpi.inference.summaries import Smoothed, minute_of


class SegmentSmoother:
    """The smoother over one segment. It iterates from the last beat, so a caller can save or stop between beats.

    `status` is the filter's, for each beat of the segment's run. Only the leader's `smoothed` is filled in.
    """

    def __init__(
        self,
        model: NodeModel,
        segment: Segment,
        status: NDArray[np.str_],
        candidates: Callable[[int], Iterable[Rows]],
        workers: Workers,
    ) -> None:
        self._model, self._segment, self._status, self._candidates = model, segment, status, candidates
        self._workers, trajectories, ranks = workers, model.settings.trajectories, workers.ranks
        self._own = share(trajectories, ranks.rank, ranks.size)
        self._counts = np.array([len(share(trajectories, rank, ranks.size)) for rank in range(ranks.size)])
        self._later_beat = segment.run.stop
        self._later: Rows | None = None
        self._smoothed = Smoothed.empty(model.observations, segment.core, trajectories)
        self._summarising: Future[None] | None = None

    @property
    def smoothed(self) -> Smoothed:
        """The results of all beats that were yielded so far. The last one may have to be waited for."""
        if self._summarising is not None:
            self._summarising.result()
        return self._smoothed

    def resume(self, beat: int, samples: Rows, smoothed: Smoothed) -> None:
        """Resume from a checkpoint that holds all trajectories' samples of `beat`."""
        self._later_beat, self._later, self._smoothed = beat, samples[self._own.start : self._own.stop], smoothed

    def __iter__(self) -> Iterator[tuple[int, Rows]]:
        """Yield each estimated beat, with all trajectories' samples on the leader."""
        model, core, workers = self._model, self._segment.core, self._workers
        minutes, later = minute_of(model.observations), self._later
        # Preparing candidates and summarising samples are serial, so they run beside the sampling of other beats.
        all_chunks = workers.threads.one_ahead(self._prepared, self._candidates_backwards())
        for beat, numbered in itertools.groupby(all_chunks, key=operator.itemgetter(0)):
            with workers.watch("smoother"):
                chunks = (chunk for _, chunk in numbered)
                later = sample_backward(beat, chunks, later, self._own, model.settings.seed, workers.threads)
            with workers.watch("summaries"):
                samples = workers.ranks.gather_rows(later, self._counts, everywhere=False)
                if workers.ranks.leads and beat in core:
                    summarise = partial(self.smoothed.add, beat - core.start, minutes[beat], samples)
                    self._summarising = workers.threads.start(summarise)
            yield beat, samples

    def _is_estimated(self, beat: int) -> bool:
        run = self._segment.run
        return beat in run and self._status[beat - run.start] == "ok"

    def _candidates_backwards(self) -> Iterator[tuple[int, Rows]]:
        """Yield the chunks of candidates that are still to be sampled, each with its beat."""
        for beat in filter(self._is_estimated, reversed(range(self._segment.core.start, self._later_beat))):
            for rows in self._candidates(beat):
                yield beat, rows

    def _prepared(self, numbered: tuple[int, Rows]) -> tuple[int, Chunk]:
        beat, rows = numbered
        # Backward sampling starts afresh at each break.
        return beat, prepared(rows, self._model.dynamics if self._is_estimated(beat + 1) else None)
