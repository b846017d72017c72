"""A sequential Monte Carlo sampler of the nodes that reproduce a stretch of beats (ABC-SMC).

Its target is `prior(node) * exp(-precision * distance / 2)`, where the distance is that of a fresh run of the node.
The precision rises by stages to the count of the patient's intervals, at which the second factor is the summary's
Gaussian likelihood. Each stage weighs, resamples and moves the particles (Del Moral, Doucet and Jasra, J R Stat Soc B
68:411, 2006). The moves are Metropolis steps of differential evolution (ter Braak, Stat Comput 16:239, 2006).

Multiplying all of a node's times multiplies its intervals. So each run also gives the one such multiple that has the
patient's mean interval, and the sampler searches only among those.

Particles live in groups of fixed size, each with its own random numbers. That makes the result the same however the
groups are shared among ranks and threads.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.ranks import Ranks, share
from avmpi.cluster.resampling import WEIGHT_BITS, SystematicGrid
from avmpi.cluster.threads import Threads
from avmpi.inference.fitting.distance import Target, distances
from avmpi.inference.fitting.stretch import Stretch
from avmpi.model.free_run import Noise
from avmpi.model.kernels.free_run import free_run
from avmpi.model.nodes import ATRIAL_CYCLE, COLUMN_COUNT, COUPLING
from avmpi.simulation.gaussian_mixture import GaussianMixture
from avmpi.simulation.node_coordinates import SLOWER, possible, to_nodes

PARTICLES = 256  # by default
GROUP = 64
STAGES = 16
_MOVES = 6  # in each stage
_FIRST_PRECISION = 0.06  # as a share of the last
_BEATS_PER_PRECISION = 2.5  # so a run's own noise widens the likelihood by a fifth
_FEWEST_BEATS = 32
_FIRST_DRAWS = 24  # from the prior, for each particle
_FWAVE_LOG_SD = 0.05  # how far the f-waves' cycle may lie from the true one
_FREE = np.delete(np.arange(COLUMN_COUNT), COUPLING)  # the coupling period is set by the paper's rule
_RUNS_PER_STAGE = _MOVES + 1
FIRST_SPARE_RUN = (STAGES + 1) * _RUNS_PER_STAGE  # noise from this number on is not used here

Array = NDArray[np.float64]


class Tried(NamedTuple):
    """Nodes in coordinates, at the patient's mean interval. An impossible one has an infinite distance."""

    coordinates: Array
    distance: Array


@dataclass(frozen=True)
class Problem:
    """The posterior of one stretch's node."""

    stretch: Stretch
    target: Target
    prior: GaussianMixture  # of all coordinates but the coupling period
    coupling_ms: float
    seed: int

    @classmethod
    def of(cls, stretch: Stretch, prior: GaussianMixture, seed: int) -> "Problem":
        return cls(stretch, Target.of(stretch.rr_ms), prior.marginal(_FREE), stretch.coupling_ms, seed)

    def precision(self, stage: int) -> float:
        return self.stretch.intervals * _FIRST_PRECISION ** (1 - stage / STAGES)

    def beats(self, stage: int) -> int:
        return max(round(_BEATS_PER_PRECISION * self.precision(stage)), _FEWEST_BEATS)

    def log_prior(self, coordinates: Array) -> Array:
        """The prior's log density, with what the f-waves say of the atrial cycle."""
        log_density = self.prior.log_density(coordinates[:, _FREE])
        if not math.isnan(self.stretch.atrial_cycle_ms):
            error = coordinates[:, ATRIAL_CYCLE] - math.log(self.stretch.atrial_cycle_ms)
            log_density -= np.square(error / _FWAVE_LOG_SD) / 2
        return log_density

    def run(self, coordinates: Array, beats: int, run: int, first_number: int) -> Tried:
        """Run each possible node with the noise of this number, and bring it to the patient's mean interval."""
        nodes, scaled, distance = to_nodes(coordinates), coordinates.copy(), np.full(len(coordinates), np.inf)
        if len(rows := np.flatnonzero(possible(nodes))):
            factor, found = distances(self.target, free_run(nodes[rows], Noise.of(self.seed, run), first_number, beats))
            scaled[rows] += np.log(factor[: len(rows), None]) * SLOWER
            scaled[:, COUPLING] = coordinates[:, COUPLING]
            distance[rows] = np.where(possible(to_nodes(scaled[rows])), found[: len(rows)], np.inf)
        return Tried(scaled, distance)


def group_count(particles: int) -> int:
    return -(-particles // GROUP)


class Sampler:
    """One rank's part. Its particles are coordinates by group, particle and column, of equal weight."""

    def __init__(self, problem: Problem, particles: int, ranks: Ranks, threads: Threads) -> None:
        self.problem, self.ranks, self.threads = problem, ranks, threads
        self.all_groups = group_count(particles)
        self.groups = share(self.all_groups, ranks.rank, ranks.size)

    def start(self) -> Array:
        """The particles of stage 0."""
        return stacked(self.threads.map(self._first_group, self.groups))

    def advance(self, particles: Array, stage: int) -> Array:
        """The particles of `stage`, from those of the stage before. All ranks call this together."""
        problem, mine = self.problem, range(len(self.groups))

        def rerun(i: int) -> Array:
            # A fresh run keeps a lucky one from holding its particle in place. The particle itself stays as it is.
            tried = problem.run(particles[i], problem.beats(stage), stage * _RUNS_PER_STAGE, self.groups[i] * GROUP)
            return tried.distance

        distance = np.array(self.threads.map(rerun, mine)).reshape(-1)
        log_weight = -(problem.precision(stage) - problem.precision(stage - 1)) * distance / 2
        rows = self._resample(np.c_[particles.reshape(-1, COLUMN_COUNT), distance], log_weight, stage)
        return stacked(self.threads.map(lambda i: self._move(rows[i], stage, self.groups[i]), mine))

    def _random(self, stage: int, group: int) -> np.random.Generator:
        return np.random.default_rng((self.problem.seed, stage, group))

    def _first_group(self, group: int) -> Array:
        """Choose among many draws of the prior, by importance sampling."""
        problem, random, count = self.problem, self._random(0, group), GROUP * _FIRST_DRAWS
        free = problem.prior.draw(random, count)
        drawn = np.insert(free, COUPLING, math.log(problem.coupling_ms), axis=1)
        coordinates, distance = problem.run(drawn, problem.beats(0), 0, group * count)
        # A node could have been drawn as any multiple of itself, so its proposal is the prior's integral over those.
        log_weight = problem.log_prior(coordinates) - problem.prior.log_density_of_lines(free, SLOWER[_FREE])
        log_weight -= problem.precision(0) * distance / 2
        # Gumbel's noise draws without replacement, so the first moves have distinct particles to work with.
        return coordinates[np.argsort(-(log_weight + random.gumbel(size=count)), kind="stable")[:GROUP]]

    def _resample(self, rows: Array, log_weight: Array, stage: int) -> Array:
        """Resample systematically over all ranks, and deal the offspring to the groups in turn."""
        ranks, particles = self.ranks, self.all_groups * GROUP
        [largest] = ranks.allreduce_max(log_weight.max(initial=-np.inf))
        relative = np.exp(log_weight - largest) if largest > -np.inf else np.ones(len(rows))
        weight = (relative * 2**WEIGHT_BITS).astype(np.int64)
        [total], before = ranks.allreduce_sum(int(weight.sum())), ranks.exscan_sum(int(weight.sum()))
        grid = SystematicGrid.at(self._random(stage, self.all_groups).random(), total, particles)
        edges = [grid.points_below(before + cumulative) for cumulative in (0, *np.cumsum(weight).tolist())]
        offspring = np.arange(edges[0], edges[-1])
        place = offspring % self.all_groups * GROUP + offspring // self.all_groups
        leaving = np.c_[np.repeat(rows, np.diff(edges), axis=0), place][np.argsort(place)]
        firsts = [share(self.all_groups, rank, ranks.size).start * GROUP for rank in range(ranks.size)]
        sending = np.diff(np.searchsorted(leaving[:, -1], [*firsts, particles]))
        arrived = ranks.alltoall_rows(leaving, sending, ranks.alltoall_counts(sending), particles)
        return arrived[np.argsort(arrived[:, -1]), :-1].reshape(len(self.groups), GROUP, rows.shape[1])

    def _move(self, rows: Array, stage: int, group: int) -> Array:
        problem, random = self.problem, self._random(stage, group)
        precision, beats = problem.precision(stage), problem.beats(stage)
        coordinates = rows[:, :-1].copy()
        log_target = problem.log_prior(coordinates) - precision * rows[:, -1] / 2
        for move in range(1, _MOVES + 1):
            proposed = _propose(coordinates, random)
            proposed, distance = problem.run(proposed, beats, stage * _RUNS_PER_STAGE + move, group * GROUP)
            proposed_log_target = problem.log_prior(proposed) - precision * distance / 2
            accepted = proposed_log_target > log_target + np.log(random.random(GROUP))
            coordinates[accepted], log_target[accepted] = proposed[accepted], proposed_log_target[accepted]
        return coordinates


def _propose(coordinates: Array, random: np.random.Generator) -> Array:
    """Add to each particle a part of the difference between two others, in a random choice of coordinates."""
    first = random.integers(GROUP, size=GROUP)
    second = (first + random.integers(1, GROUP, size=GROUP)) % GROUP
    changed = random.random(coordinates.shape) < random.choice([0.2, 0.5, 1.0], (GROUP, 1))
    step = 2.38 / np.sqrt(2 * np.maximum(changed.sum(1, keepdims=True), 1)) * random.uniform(0.3, 1.0, (GROUP, 1))
    # The scatter parts the copies that resampling made.
    difference = coordinates[first] - coordinates[second] + 0.02 * random.standard_normal(coordinates.shape)
    difference[:, COUPLING] = 0.0
    return coordinates + changed * step * difference


def stacked(groups: list[Array]) -> Array:
    """One array, also for a rank that has no group."""
    return np.array(groups).reshape(len(groups), GROUP, COLUMN_COUNT)
