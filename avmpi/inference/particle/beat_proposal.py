"""Connect the AV node model to the particle filter: drift, run and weigh the particles at one observed beat."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from avmpi.core.observations import Observations
from avmpi.core.settings import Settings
from avmpi.inference.atria import atria_at
from avmpi.inference.particle.dynamics import Move, RandomWalk
from avmpi.inference.particle.particle_filter import Workers
from avmpi.inference.posterior import coupling_period_ms
from avmpi.model.atrial_walk import POPULATION_MEAN_MS
from avmpi.model.kernels.particle_step import run_batch
from avmpi.model.kernels.weights import log_weights
from avmpi.model.network import VENTRICLE_DELAY_MS
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particle_step import run_plain_batch
from avmpi.model.particles import (
    DROPPED,
    FIRED,
    LEAD_IN_MS,
    LONG_AGO,
    NEVER,
    PER_MS,
    Batch,
    Outcome,
    Step,
    Theta,
    as_rows,
    ticks,
)
from avmpi.model.purposes import Purpose
from avmpi.model.weights import WEIGHTLESS_SDS, log_peak
from avmpi.simd.streams import stream

# Distances from the observed beat, in sds of the weight.
LOST_SDS = 4.0  # if no particle comes this close, the beat is lost
CLEARLY_BEFORE_SDS = 3.0  # at an anchor, a particle's beats that are earlier than this are skipped
LONGEST_PREDICTION_MS = 4000.0


@dataclass(frozen=True)
class NodeModel:
    """The model's inputs that are the same at every beat. `twin` selects the scalar code, for tests and benchmarks."""

    observations: Observations
    settings: Settings
    coupling_ms: float
    dynamics: RandomWalk
    twin: bool = False


def node_model(observations: Observations, settings: Settings, *, twin: bool = False) -> NodeModel:
    """Build the model for these observations. `settings.drift` must be a number."""
    first_copies = settings.copies if observations.atrial_ms is None else None
    dynamics = RandomWalk(settings.seed, float(settings.drift), first_copies, twin=twin)
    return NodeModel(observations, settings, coupling_period_ms(observations, settings), dynamics, twin)


def _atria_known_from_ms(observations: Observations) -> float:
    """Return the earliest time at which particles may start.

    Starting before the electrogram does would give the node a long rest that it never had.
    """
    if observations.atrial_ms is None:
        return -math.inf
    first_ms = float(observations.atrial_ms[0])
    return max(first_ms - POPULATION_MEAN_MS, min(first_ms, 0.0))


class BeatProposal:
    """The `Proposal` of the AV node model at one beat. A sample is theta, followed by the four properties."""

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

    def _atrial_until(self, stop: int) -> NDArray[np.int32]:
        """Return the known atrial times up to `stop`, as integer times from the beat. The ECG filter has none."""
        if (atrial_ms := self._model.observations.atrial_ms) is None:
            return np.empty(0, np.int32)
        first, last = np.searchsorted(atrial_ms, [self._from_ms - 1, self._beat_ms + stop / PER_MS + 1])
        return (ticks(atrial_ms[first:last]) - ticks(self._beat_ms)).astype(np.int32)

    def _fire(self, batch: Batch, theta: Theta, **wanted: bool) -> Outcome:
        """Run the particles to their next beat. See `run_batch`."""
        return self._run(self._step, self._key, self._atria, self._known_atrial, batch, theta, **wanted)

    def weigh(self, batch: Batch, tries: NDArray[np.int32]) -> NDArray[np.float32]:
        """Draw each particle's theta, run its network, and return its log weight."""
        watch, threads = self._workers.watch, self._workers.threads.count
        with watch("drift", threads):
            theta = self._model.dynamics.propose(self._move, batch, tries)
        with watch("network", threads):
            return log_weights(self._fire(batch, theta).fired, self._sd_ms)

    def realise(
        self, batch: Batch, tries: NDArray[np.int32], *, as_parents: bool, as_samples: bool
    ) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        """Compute the selected particles again, and return them as parents' rows and as samples."""
        theta = self._model.dynamics.propose(self._move, batch, tries, again=True)
        _, phi, rows = self._fire(batch, theta, with_phi=as_samples, with_rows=as_parents)
        return rows, as_rows(np.concatenate([theta[: len(phi)], phi], axis=1), len(batch.indices))

    def predict(self, batch: Batch) -> NDArray[np.float64]:
        """Return each particle's RR interval in ms, from its parent's simulated beat to its own, or NaN."""
        if self._step.anchor:
            return np.full(len(batch.indices), np.nan)
        step = self._step._replace(stop=int(ticks(LONGEST_PREDICTION_MS)) - self._step.since_parent)
        theta = self._model.dynamics.propose(self._move, batch, np.zeros(len(batch.indices), np.int32))
        atrial = self._atrial_until(step.stop)
        fired = self._run(step, self._key, self._atria, atrial, batch, theta).fired
        parent_fired = batch.parents[batch.parent_of, PARAMETER_COUNT + FIRED] - step.since_parent
        return np.where((fired == NEVER) | (fired == DROPPED), np.nan, (fired - parent_fired) / PER_MS)
