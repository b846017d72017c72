"""The AV node model at one observed beat, as the filter sees it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from avmpi.inference.dynamics import Dynamics, Move, RandomWalk
from avmpi.inference.learning.centres import library, library_size
from avmpi.inference.learning.dynamics import Learning
from avmpi.inference.particle_filter import Workers
from avmpi.model.atrial_walk import POPULATION_MEAN_MS, Atria, atria_from_fwaves
from avmpi.model.kernels.particle_step import run_batch
from avmpi.model.kernels.weights import log_weights
from avmpi.model.network import COUPLING_MARGIN_MS, VENTRICLE_DELAY_MS
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particle_step import run_plain_batch
from avmpi.model.particles import (
    DROPPED,
    FIRED,
    LEAD_IN_MS,
    LONG_AGO,
    NEVER,
    PER_MS,
    STATE_WORDS,
    Batch,
    Step,
    Theta,
    as_rows,
    ticks,
)
from avmpi.model.purposes import Purpose
from avmpi.model.weights import WEIGHTLESS_SDS, log_peak
from avmpi.observations import Observations
from avmpi.settings import Settings
from avmpi.simd.streams import stream

# Distances from the observed beat, in sds of the weight.
LOST_SDS = 4.0
CLEARLY_BEFORE_SDS = 3.0
LONGEST_PREDICTION_MS = 4000.0


def coupling_period_ms(observations: Observations, settings: Settings) -> float:
    """The coupling node's refractory period: as set, or by the paper's rule."""
    if isinstance(settings.coupling, str):
        return float(observations.rr_ms[observations.status == "ok"].min()) - COUPLING_MARGIN_MS
    return settings.coupling


@dataclass(frozen=True)
class NodeModel:
    """All that stays the same from beat to beat. `twin` runs the plain scalar code, for tests and benchmarks."""

    observations: Observations
    settings: Settings
    coupling_ms: float
    dynamics: Dynamics
    twin: bool = False

    @property
    def copies(self) -> int:
        return self.settings.copies if self.observations.atrial_ms is None else 1

    @property
    def row_words(self) -> int:
        return self.dynamics.columns + STATE_WORDS


def node_model(
    observations: Observations, settings: Settings, run: range | None = None, *, twin: bool = False
) -> NodeModel:
    """For the beats `run`, or for all."""
    coupling_ms, draws_atria = coupling_period_ms(observations, settings), observations.atrial_ms is None
    dynamics: Dynamics
    if isinstance(settings.drift, str):
        centres = library(library_size(settings.particles), coupling_ms, draws_atria)
        run = range(len(observations)) if run is None else run
        dynamics = Learning(settings.seed, centres, observations, coupling_ms, run)
    else:
        dynamics = RandomWalk(settings.seed, settings.drift, settings.copies if draws_atria else None, twin=twin)
    return NodeModel(observations, settings, coupling_ms, dynamics, twin)


def atria_at(observations: Observations, settings: Settings, beat: int) -> Atria:
    return atria_from_fwaves(
        observations.aa_mean_ms[beat], observations.aa_sd_ms[beat], observations.sqi[beat], settings.atrial_spread
    )


def _atria_known_from_ms(observations: Observations) -> float:
    """Starting before the electrogram does would give the node a long rest that it never had."""
    if observations.atrial_ms is None:
        return -math.inf
    first_ms = float(observations.atrial_ms[0])
    return max(first_ms - POPULATION_MEAN_MS, min(first_ms, 0.0))


class BeatProposal:
    """A `Proposal`. Samples are the dynamics' columns and then the four properties."""

    def __init__(self, model: NodeModel, move: Move, *, anchor: bool, workers: Workers) -> None:
        self._model, self._move, self._workers = model, move, workers
        observations, settings, self._sd_ms = model.observations, model.settings, model.settings.weight_sd_ms
        self.least_log_weight = log_peak(self._sd_ms) - LOST_SDS**2 / 2
        self._key = stream(settings.seed, Purpose.ATRIA, move.beat)
        self._atria = atria_at(observations, settings, move.beat)
        self._run = run_plain_batch if model.twin else run_batch

        self._beat_ms = observations.time_ms[move.beat]
        previous_ms = self._beat_ms if anchor else observations.time_ms[move.beat - 1]
        reach_ms = WEIGHTLESS_SDS * self._sd_ms
        self._from_ms = previous_ms - (LEAD_IN_MS[1] if anchor else VENTRICLE_DELAY_MS + reach_ms)
        self._step = Step(
            anchor=anchor,
            draws_atria=observations.atrial_ms is None,
            since_parent=int(ticks(self._beat_ms) - ticks(previous_ms)),
            coupling=int(ticks(model.coupling_ms)),
            pass_before=int(ticks(-VENTRICLE_DELAY_MS - CLEARLY_BEFORE_SDS * self._sd_ms)) if anchor else LONG_AGO,
            stop=int(ticks(reach_ms - VENTRICLE_DELAY_MS)),
            earliest=int(ticks(np.clip(_atria_known_from_ms(observations) - self._beat_ms, -LEAD_IN_MS[1], 0))),
        )
        self._known_atrial = self._atrial_until(self._step.stop)
        self._no_states = np.empty((0, model.row_words), np.int32)

    def _atrial_until(self, stop: int) -> NDArray[np.int32]:
        if (atrial_ms := self._model.observations.atrial_ms) is None:
            return np.empty(0, np.int32)
        first, last = np.searchsorted(atrial_ms, [self._from_ms - 1, self._beat_ms + stop / PER_MS + 1])
        return (ticks(atrial_ms[first:last]) - ticks(self._beat_ms)).astype(np.int32)

    def _fire(
        self, batch: Batch, theta: Theta, states: NDArray[np.int32], *, with_phi: bool
    ) -> tuple[NDArray[np.int32], Theta]:
        return self._run(
            self._step, self._key, self._atria, self._known_atrial, batch, theta, states, with_phi=with_phi
        )

    def weigh(self, batch: Batch, tries: NDArray[np.int32]) -> NDArray[np.float32]:
        watch, threads = self._workers.watch, self._workers.threads.count
        with watch("drift", threads):
            theta, _, batch = self._model.dynamics.propose(self._move, batch, tries)
        with watch("network", threads):
            fired, _ = self._fire(batch, theta, self._no_states, with_phi=False)
            return log_weights(fired, self._sd_ms)

    def realise(
        self, batch: Batch, tries: NDArray[np.int32], *, as_parents: bool, as_samples: bool
    ) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        count, columns = len(batch.indices), self._model.dynamics.columns
        rows = np.empty((count * as_parents, self._model.row_words), np.int32)
        samples = np.empty((count * as_samples, columns + 4), np.float32)
        if count:
            theta, further, batch = self._model.dynamics.propose(self._move, batch, tries)
            _, phi = self._fire(batch, theta, rows, with_phi=as_samples)
            theta_rows = as_rows(theta, count)
            for table in filter(len, (rows.view(np.float32), samples)):
                table[:, :PARAMETER_COUNT], table[:, PARAMETER_COUNT:columns] = theta_rows, further
            samples[:, columns:] = as_rows(phi, count)
        return rows, samples

    def predict(self, batch: Batch, tries: NDArray[np.int32]) -> NDArray[np.float64]:
        """The interval from the parent's own beat to the particle's."""
        if self._step.anchor:
            return np.full(len(batch.indices), np.nan)
        step = self._step._replace(stop=int(ticks(LONGEST_PREDICTION_MS)) - self._step.since_parent)
        theta, _, batch = self._model.dynamics.propose(self._move, batch, tries)
        atrial = self._atrial_until(step.stop)
        fired, _ = self._run(step, self._key, self._atria, atrial, batch, theta, self._no_states, with_phi=False)
        parent_fired = batch.parents[batch.parent_of, FIRED - STATE_WORDS] - step.since_parent
        return np.where((fired == NEVER) | (fired == DROPPED), np.nan, (fired - parent_fired) / PER_MS)
