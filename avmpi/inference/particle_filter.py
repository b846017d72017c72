"""One step of a particle filter whose particles are sharded over ranks. It works for any `Proposal`.

Only distinct parents are ever stored. A step weighs their children without keeping them, resamples,
and makes the few that were selected a second time, from their indices.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.ranks import Ranks, share
from avmpi.cluster.resampling import (
    SQUARE_SHIFT,
    WEIGHT_BITS,
    Parents,
    SystematicGrid,
    count_offspring,
    exchange,
    find_parents,
    to_integer_weights,
)
from avmpi.cluster.threads import Threads
from avmpi.errors import InputError
from avmpi.model.particles import Batch
from avmpi.model.purposes import Purpose
from avmpi.simd.lanes import WIDTH, aligned, blocks_for
from avmpi.simd.streams import stream, uniforms
from avmpi.timing import Stopwatch

PREDICTIONS = 8
MOST_PARTICLES_PER_RANK = 2**31 - 1
_BATCH_SIZES = (1024, 16384)  # large enough to hide Python's overhead, small enough for the cache
_PREDICTION_SCALE = 1024  # predictions cross ranks inside a sum of integers


class Proposal(Protocol):
    """A model at one observation. Each method is a pure function of the particles' indices and parents."""

    least_log_weight: float
    """If no particle reaches this, none explains the observation."""

    def weigh(self, batch: Batch, tries: NDArray[np.int32]) -> NDArray[np.float32]:
        """Log weights, NaN for a dropped particle.

        `tries` may keep how many draws each particle rejected. The other methods get it back, and can skip those.
        """

    def realise(self, batch: Batch, tries: NDArray[np.int32]) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        """Each particle as a parent's row, and as a sample for the smoother."""

    def predict(self, batch: Batch, tries: NDArray[np.int32]) -> NDArray[np.float64]:
        """The observation that each particle expected, or NaN."""


@dataclass(frozen=True)
class Workers:
    """Who does a piece of work, and the watch that times it."""

    ranks: Ranks
    threads: Threads
    watch: Stopwatch


class StepResult(NamedTuple):
    """One step's outcome, the same on all ranks but for `candidates`.

    Those are this rank's share: samples, with their weight as a last column. They are None if the filter is lost.
    """

    ess: float
    log_evidence: float
    predicted: NDArray[np.float64]
    candidates: NDArray[np.float32] | None


class Unestimable(Exception):
    """A kernel gave up on some rank. All ranks of the group raise this together."""


class ParticleFilter:
    """`particles` children of `particles / copies` resampled parents. The last parent may have fewer copies."""

    def __init__(
        self, workers: Workers, *, particles: int, copies: int, candidates: int | None, row_words: int, seed: int
    ) -> None:
        """With `candidates` None, every particle that has weight is one."""
        self.workers, self.particles, self.copies, self.candidates, self.seed = (
            workers,
            particles,
            copies,
            candidates,
            seed,
        )
        if -(-particles // workers.ranks.size) + copies > MOST_PARTICLES_PER_RANK:
            raise InputError(f"A rank holds at most {MOST_PARTICLES_PER_RANK:,} particles. Use more ranks.")
        self.slots = -(-particles // copies)
        self.own_slots = share(self.slots, workers.ranks.rank, workers.ranks.size)
        self.own = range(min(self.own_slots.start * copies, particles), min(self.own_slots.stop * copies, particles))
        self.parents = Parents(np.empty((0, row_words), np.int32), np.empty(0, np.int64))
        self._pieces = workers.threads.slices(len(self.own), *_BATCH_SIZES, multiple=WIDTH)
        padded = (blocks_for(len(self.own)) * WIDTH,)
        self._log_weight, self._weight = aligned(padded, np.float32), aligned(padded, np.int32)
        self._log_weight[:] = -np.inf
        self._tries = np.zeros(len(self.own), np.int32)

    def step(self, number: int, proposal: Proposal) -> StepResult:
        """Weigh all particles and resample. If none explains the observation, the parents stay as they are."""
        ranks, threads, watch = self.workers.ranks, self.workers.threads, self.workers.watch
        try:
            best = max(threads.map(lambda piece: self._weigh(proposal, piece), self._pieces), default=-math.inf)
            predictions = self._predict(proposal)
        except ArithmeticError:
            best = math.inf
        with watch("resampling"):
            (best,) = ranks.allreduce_max(best)
            if best == math.inf:
                raise Unestimable("the model could not be run with these parameters")
            piece_sums = threads.map(lambda piece: self._to_integers(piece, max(best, -1e30)), self._pieces)
            own_sums = [sum(column) for column in zip(*piece_sums, (0, 0, 0), strict=True)]
            total, squares, dropped, *predictions = ranks.allreduce_sum(*own_sums, *predictions)
        predicted = np.array([value / _PREDICTION_SCALE if value else math.nan for value in predictions])
        log_evidence = best + math.log(total / 2**WEIGHT_BITS / (self.particles - dropped)) if total else -math.inf
        if best < proposal.least_log_weight:
            return StepResult(0.0, log_evidence, predicted, None)
        ess = min(total**2 / (squares << 2 * SQUARE_SHIFT), self.particles)
        piece_weights = [weight for weight, _, _ in piece_sums]
        return StepResult(ess, log_evidence, predicted, self._resample(number, proposal, piece_weights, total))

    def _resample(self, number: int, proposal: Proposal, piece_weights: list[int], total: int) -> NDArray[np.float32]:
        ranks, threads, watch = self.workers.ranks, self.workers.threads, self.workers.watch
        with watch("resampling"):
            before = ranks.exscan_sum(sum(piece_weights))
            uniform = uniforms(stream(self.seed, Purpose.RESAMPLING, number), 0, 1, 0)[0, 0]
            grid = SystematicGrid.at(uniform, total, self.slots)
            starts = np.cumsum([before, *piece_weights]).tolist()
        chosen = threads.map(
            lambda i: self._select(proposal, self._pieces[i], grid, starts[i]), range(len(self._pieces))
        )
        with watch("exchange"):
            chosen = chosen or [self._select(proposal, slice(0, 0), grid, before)]
            self.parents = Parents(self.parents.rows[:0].copy(), self.parents.first_slot[:0])  # make room first
            rows, first_slot, candidates = (np.concatenate(parts) for parts in zip(*chosen, strict=True))
            del chosen
            self.parents = exchange(ranks, Parents(rows, first_slot), grid.points_below(starts[-1]), self.slots)
        return candidates

    def _batch(self, places: NDArray[np.intp]) -> Batch:
        """Some of this rank's particles, in rising order."""
        index = places + self.own.start
        parent_of = np.searchsorted(self.parents.first_slot, index // self.copies, side="right") - 1
        return Batch(index.astype(np.uint32), parent_of.astype(np.int32), self.parents.rows)

    def _piece_batch(self, piece: slice) -> Batch:
        first, parent_of = self.own.start + piece.start, np.zeros(piece.stop - piece.start, np.int32)
        if len(first_slot := self.parents.first_slot) and len(parent_of):
            parent = int(np.searchsorted(first_slot, first // self.copies, side="right")) - 1
            find_parents(first_slot, self.copies, first, parent_of, parent)
        return Batch(np.arange(first, first + len(parent_of), dtype=np.uint32), parent_of, self.parents.rows)

    def _weigh(self, proposal: Proposal, piece: slice) -> float:
        self._tries[piece] = 0
        self._log_weight[piece] = proposal.weigh(self._piece_batch(piece), self._tries[piece])
        return float(np.fmax.reduce(self._log_weight[piece], initial=-np.inf))

    def _predict(self, proposal: Proposal) -> list[int]:
        """Evenly spaced particles' predictions: zero for those that other ranks hold, and for none."""
        index = (2 * np.arange(PREDICTIONS) + 1) * self.particles // (2 * PREDICTIONS)
        mine, values = (index >= self.own.start) & (index < self.own.stop), np.zeros(PREDICTIONS)
        if mine.any():
            with self.workers.watch("second pass"):
                places = index[mine] - self.own.start
                values[mine] = proposal.predict(self._batch(places), self._tries[places])
        return [0 if math.isnan(value) else round(value * _PREDICTION_SCALE) for value in values.tolist()]

    def _to_integers(self, piece: slice, best: float) -> tuple[int, int, int]:
        rows = slice(piece.start, blocks_for(piece.stop) * WIDTH)
        return to_integer_weights(self._log_weight[rows], best, self._weight[rows])

    def _select(
        self, proposal: Proposal, piece: slice, grid: SystematicGrid, cumulative: int
    ) -> tuple[NDArray[np.int32], NDArray[np.int64], NDArray[np.float32]]:
        """The parents' rows and first slots, and the candidates, that lie in one piece."""
        watch, threads = self.workers.watch, min(self.workers.threads.count, len(self._pieces)) or 1
        with watch("resampling", threads):
            weight = self._weight[piece]
            as_parent = as_candidate = np.empty(len(weight), np.uint32)
            count_offspring(weight, cumulative, grid.cursor(cumulative), as_parent)
            if self.candidates is None:
                as_candidate = weight.view(np.uint32)
            elif self.candidates != grid.points:
                as_candidate = np.empty_like(as_parent)
                count_offspring(
                    weight, cumulative, grid._replace(points=self.candidates).cursor(cumulative), as_candidate
                )
            places = np.flatnonzero((as_parent | as_candidate) != 0)
            slots, as_candidate = as_parent[places].astype(np.int64), as_candidate[places]
            is_parent, is_candidate = slots > 0, as_candidate > 0
            first_slot = (grid.points_below(cumulative) + np.cumsum(slots) - slots)[is_parent]
        with watch("second pass", threads):
            batch = self._piece_batch(piece)
            batch = Batch(batch.indices[places], batch.parent_of[places], batch.parents)
            rows, samples = proposal.realise(batch, self._tries[piece][places])
            candidates = np.empty((np.count_nonzero(is_candidate), samples.shape[1] + 1), np.float32)
            candidates[:, :-1], candidates[:, -1] = samples.compress(is_candidate, axis=0), as_candidate[is_candidate]
            return rows if is_parent.all() else rows.compress(is_parent, axis=0), first_slot, candidates
