"""One step of a particle filter whose particles are sharded over ranks. It works for any `Proposal`.

Only distinct parents are ever stored. A step weighs their children without keeping them, resamples,
and makes the few that were selected a second time, from their indices.

With weights w of N particles, the effective sample size is `sum(w)^2 / sum(w^2)`, and the log evidence is `log(sum(w) /
N)`, where N leaves out dropped particles.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.parents import Parents, Piece, evenly, exchange
from avmpi.cluster.ranks import Counts, Ranks, share
from avmpi.cluster.resampling import (
    SQUARE_SHIFT,
    WEIGHT_BITS,
    SystematicGrid,
    to_integer_weights,
)
from avmpi.cluster.threads import Threads
from avmpi.core.errors import InputError
from avmpi.core.timing import Stopwatch
from avmpi.inference.particle.allocation import MOST_GROWTH, growth
from avmpi.inference.particle.children import Children
from avmpi.inference.summaries import PREDICTIONS
from avmpi.model.particles import Batch
from avmpi.model.purposes import Purpose
from avmpi.simd.lanes import WIDTH, blocks_for
from avmpi.simd.streams import stream, uniforms

MOST_PARTICLES_PER_RANK = 2**31 - 1
_PREDICTION_SCALE = 1024  # predictions cross ranks inside a sum of integers


class Proposal(Protocol):
    """A model at one observation. Each method is a pure function of the particles' indices and parents."""

    least_log_weight: float
    """If no particle reaches this, none explains the observation."""

    def weigh(self, batch: Batch, tries: NDArray[np.int32]) -> NDArray[np.float32]:
        """Return each particle's log weight, or NaN if it is dropped.

        `tries` may keep how many draws each particle rejected. `realise` gets it back, and can skip those.
        """

    def realise(
        self, batch: Batch, tries: NDArray[np.int32], *, as_parents: bool, as_samples: bool
    ) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        """Return each particle as a parent's row, and as a sample for the smoother. An unwanted table is empty."""

    def predict(self, batch: Batch) -> NDArray[np.float64]:
        """Return the observation that each particle expected, or NaN."""


@dataclass(frozen=True)
class Workers:
    """The ranks and threads that share a piece of work, and the stopwatch that times it."""

    ranks: Ranks
    threads: Threads
    watch: Stopwatch


class StepResult(NamedTuple):
    """The outcome of one step. It is the same on all ranks, except for `candidates`.

    `candidates` are this rank's samples for the smoother, with their weight as a last column. They are None if no
    particle explains the observation.
    """

    ess: float
    log_evidence: float
    predicted: NDArray[np.float64]
    candidates: NDArray[np.float32] | None


class Unestimable(Exception):
    """The model could not be run on some rank. All ranks of the group raise this together."""


class _Weighed(NamedTuple):
    """The result of weighing all particles.

    `best` is the largest log weight. `batch_weights` has the total weight of each of this rank's second batches.
    `weight_before` has, for each rank, the weight of all lower ranks, and then the total.
    """

    best: float
    batch_weights: list[int]
    weight_before: Counts
    ess: float
    log_evidence: float
    predicted: NDArray[np.float64]


class ParticleFilter:
    """A particle filter that stores only the distinct resampled parents.

    A step weighs `particles` children of `particles / copies` parents. The last parent may have fewer copies.
    """

    def __init__(
        self,
        workers: Workers,
        *,
        particles: int,
        copies: int,
        candidates: int | None,
        row_words: int,
        seed: int,
        adaptive: bool = False,
    ) -> None:
        """Set up a filter that has no parents yet.

        `candidates` is the size of each step's subsample for the smoother. None keeps every particle that has weight.
        If `adaptive`, a step whose effective sample size is low is weighed again with more copies of each parent.
        """
        self.workers, self.candidates, self.seed, self._adaptive = workers, candidates, seed, adaptive
        ranks, threads = workers.ranks, workers.threads
        if (-(-particles // ranks.size) + copies) * (MOST_GROWTH if adaptive else 1) > MOST_PARTICLES_PER_RANK:
            raise InputError(f"A rank holds at most {MOST_PARTICLES_PER_RANK:,} particles. Use more ranks.")
        self.slots = -(-particles // copies)
        self.own_slots = own_slots = share(self.slots, ranks.rank, ranks.size)
        self.parents = Parents(row_words)
        self._children = self._usual_children = Children(particles, copies, own_slots, threads)

    def step(self, number: int, proposal: Proposal) -> StepResult:
        """Weigh all particles and resample. If none explains the observation, the parents stay as they are."""
        self._children = usual = self._usual_children
        weighed = self._weigh(proposal)
        factor = growth(usual.particles, weighed.ess) if self._adaptive else 1
        if factor > 1:
            self._children = Children(
                usual.particles * factor, usual.copies * factor, self.own_slots, self.workers.threads
            )
            weighed = self._weigh(proposal)
        if weighed.best < proposal.least_log_weight:
            return StepResult(0.0, weighed.log_evidence, weighed.predicted, None)
        candidates = self._resample(number, proposal, weighed)
        return StepResult(weighed.ess, weighed.log_evidence, weighed.predicted, candidates)

    def _weigh(self, proposal: Proposal) -> _Weighed:
        """Weigh this rank's particles, convert the weights to integers, and sum them over all ranks."""
        ranks, threads, watch = self.workers.ranks, self.workers.threads, self.workers.watch
        children = self._children
        children.log_weight[len(children.own) :] = -np.inf  # the lanes that fill the last block

        def weigh(places: slice) -> float:
            children.tries[places] = 0
            children.log_weight[places] = proposal.weigh(children.batch(places, self.parents), children.tries[places])
            return float(np.fmax.reduce(children.log_weight[places], initial=-np.inf))

        def to_integers(places: slice) -> tuple[int, int, int]:
            rows = slice(places.start, blocks_for(places.stop) * WIDTH)
            return to_integer_weights(children.log_weight[rows], max(best, -1e30), children.weight[rows])

        predicting = threads.start(lambda: self._predict(proposal))
        try:
            best = max(threads.map(weigh, children.batches), default=-math.inf)
            predictions = predicting.result()
        except ArithmeticError:
            best = math.inf  # the allreduce below then tells every rank
        with watch("resampling"):
            (best,) = ranks.allreduce_max(best)
            if best == math.inf:
                raise Unestimable("the model could not be run with these parameters")
            batch_sums = threads.map(to_integers, children.second_batches)
            own_sums = [sum(column) for column in zip(*batch_sums, (0, 0, 0), strict=True)]
            weight_before, (squares, dropped, *predictions) = ranks.scan_and_sum(*own_sums, *predictions)
        particles, total = children.particles, int(weight_before[-1])
        return _Weighed(
            best,
            [weight for weight, _, _ in batch_sums],
            weight_before,
            ess=min(total**2 / (squares << 2 * SQUARE_SHIFT), particles) if total else 0.0,
            log_evidence=best + math.log(total / 2**WEIGHT_BITS / (particles - dropped)) if total else -math.inf,
            predicted=np.array([value / _PREDICTION_SCALE if value else math.nan for value in predictions]),
        )

    def _predict(self, proposal: Proposal) -> list[int]:
        """Return the predictions of evenly spaced particles as scaled integers, to be summed over the ranks.

        A value is zero if another rank holds the particle, or if it has no prediction.
        """
        children = self._children
        index, own = (2 * np.arange(PREDICTIONS) + 1) * children.particles // (2 * PREDICTIONS), children.own
        mine, values = (index >= own.start) & (index < own.stop), np.zeros(PREDICTIONS)
        if mine.any():
            with self.workers.watch("second pass", self.workers.threads.count):
                values[mine] = proposal.predict(children.scattered(index[mine], self.parents))
        return [0 if math.isnan(value) else round(value * _PREDICTION_SCALE) for value in values.tolist()]

    def _resample(self, number: int, proposal: Proposal, weighed: _Weighed) -> NDArray[np.float32]:
        """Replace the parents by systematic resampling, and return this rank's candidates for the smoother."""
        ranks, threads, watch = self.workers.ranks, self.workers.threads, self.workers.watch
        children, batches = self._children, self._children.second_batches or [slice(0, 0)]
        with watch("resampling"):
            before, total = map(int, weighed.weight_before[[ranks.rank, -1]])
            uniform = uniforms(stream(self.seed, Purpose.RESAMPLING, number), 0, 1, 0)[0, 0]
            grid = SystematicGrid.at(uniform, total, self.slots)
            starts = list(itertools.accumulate(weighed.batch_weights, initial=before))
        # Each batch needs the parents from its first child's on, until it is done. Freeing the rest halves the memory.
        needed_from = [places.start for places in batches]

        def select(number: int) -> tuple[Piece, NDArray[np.float32]]:
            selected = self._select(proposal, batches[number], grid, starts[number])
            needed_from[number] = len(children.own)
            self.parents.release_before((children.own.start + min(needed_from)) // children.copies)
            return selected

        pieces, candidates = zip(*threads.map(select, range(len(batches))), strict=True)

        def filled_from(rank: int) -> int:
            return grid.points_below(int(weighed.weight_before[rank]))

        with watch("exchange"):
            made = Parents(self.parents.row_words, pieces)
            self.parents = exchange(ranks, made, filled_from, evenly(self.slots, ranks.size))
            return np.concatenate(candidates)

    def _select(
        self,
        proposal: Proposal,
        places: slice,
        grid: SystematicGrid,
        cumulative: int,
    ) -> tuple[Piece, NDArray[np.float32]]:
        """Resample one batch, and compute its selected particles again. Return its parents and its candidates."""
        children, kept = self._children, self.candidates
        watch, threads = self.workers.watch, min(self.workers.threads.count, len(children.second_batches)) or 1
        with watch("resampling", threads):
            weight = children.weight[places]
            parents, slot_edges = grid.select(weight, cumulative)
            parents_are_candidates = kept == grid.points
            if parents_are_candidates:
                candidates, times = parents, np.diff(slot_edges)
            elif kept is None:
                candidates = np.flatnonzero(weight)
                times = weight[candidates].astype(np.int64)
            else:
                candidates, edges = grid._replace(points=kept).select(weight, cumulative)
                times = np.diff(edges)
        with watch("second pass", threads):
            theirs, tries = children.parents_of(places, self.parents), children.tries[places]

            def realise(chosen: NDArray[np.intp], **wanted: bool) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
                return proposal.realise(children.chosen(places.start + chosen, theirs), tries[chosen], **wanted)

            rows, samples = realise(parents, as_parents=True, as_samples=parents_are_candidates)
            if not parents_are_candidates:
                _, samples = realise(candidates, as_parents=False, as_samples=True)
            weighted = np.empty((len(candidates), samples.shape[1] + 1), np.float32)
            weighted[:, :-1], weighted[:, -1] = samples, times
            return Piece(rows, slot_edges[:-1]), weighted
