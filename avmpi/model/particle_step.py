"""Advance a batch of particles by one beat, one particle at a time. `kernels/particle_step.py` is the twin."""

import math

import numpy as np
from numpy.typing import NDArray

from avmpi.model.atrial_walk import Atria, plain_walk
from avmpi.model.network import (
    ARRIVAL,
    COUPLING_NODE,
    MOST_IMPULSES,
    NODES,
    ORIGIN,
    PATHWAY_NODES,
    SOURCE,
    Array,
    firings_log,
    properties,
    run_to_firing,
)
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particles import (
    COUPLING_READY,
    DROPPED,
    FIRED,
    IMPULSES,
    LEAD_IN_MS,
    LONG_AGO,
    MOST_ATRIAL,
    NEVER,
    PER_MS,
    READY,
    RESUME,
    ROW_WORDS,
    TICK,
    Batch,
    Outcome,
    Step,
    Theta,
    as_rows,
    check_step,
)
from avmpi.simd.compiling import plain
from avmpi.simd.lanes import WIDTH
from avmpi.simd.streams import Stream, plain_normal_pair, plain_uniform, plain_words

# A saved state numbers the nodes as `model.particles` does. This maps a node to that number minus one, and back.
_RING = np.array([*range(10), *range(19, 9, -1)])
_SAME_BEAT_MS = 0.05  # a saved state is rounded to ticks, so a float64 replay lands only near the parent's beat


def run_plain_batch(
    step: Step,
    key: Stream,
    atria: Atria,
    known_atrial: NDArray[np.int32],
    batch: Batch,
    theta: Theta,
    *,
    with_phi: bool = False,
    with_rows: bool = False,
) -> Outcome:
    """Run each particle to its next beat. The arguments and results are those of `kernels.particle_step.run_batch`."""
    check_step(known_atrial, step, batch, theta)
    fired, phi, rows = Outcome.empty(len(theta), ROW_WORDS, with_phi=with_phi, with_rows=with_rows)
    rows[:, :PARAMETER_COUNT] = as_rows(theta, len(rows)).view(np.int32)
    _run(step, key, atria, known_atrial / PER_MS, *batch, batch.parents.view(np.float32), theta, rows, fired, phi)
    return Outcome(fired[: len(batch.indices)], phi, rows[: len(batch.indices)])


@plain
def _ticks(time_ms: float) -> int:
    """Convert ms to the integer time of `model.particles`."""
    return round(time_ms * (PER_MS // TICK)) * TICK


@plain
def _restore(state: NDArray[np.int32], since: int, ready_ms: Array, impulses: Array) -> int:
    """Unpack a saved state, with its times moved back by `since`. Return the number of impulses under way."""
    for node in range(NODES):
        ready_ms[node] = max(state[READY + _RING[node]] - since, LONG_AGO) / PER_MS
    ready_ms[COUPLING_NODE] = (state[COUPLING_READY] - since) / PER_MS
    under_way = 0
    while IMPULSES + under_way < len(state) and state[IMPULSES + under_way] != NEVER:
        impulse = state[IMPULSES + under_way]
        impulses[under_way, ARRIVAL] = ((impulse & -TICK) - since) / PER_MS
        impulses[under_way, SOURCE], impulses[under_way, ORIGIN] = _RING[impulse % TICK - 1], -math.inf
        under_way += 1
    return under_way


@plain
def _save(state: NDArray[np.int32], ready_ms: Array, impulses: Array, resume_ms: float, fired_ms: float) -> None:
    """Pack a network into a saved state."""
    for node in range(NODES):
        state[READY + _RING[node]] = _ticks(ready_ms[node])
    state[COUPLING_READY] = _ticks(ready_ms[COUPLING_NODE])
    state[RESUME], state[FIRED] = _ticks(resume_ms), _ticks(fired_ms)
    state[IMPULSES:] = NEVER
    for i in range(len(impulses)):
        state[IMPULSES + i] = _ticks(impulses[i, ARRIVAL]) + _RING[int(impulses[i, SOURCE])] + 1
    state[IMPULSES : IMPULSES + len(impulses)].sort()


@plain
def _run(
    step: Step,
    key: Stream,
    atria: Atria,
    known_atrial_ms: Array,
    index: NDArray[np.uint32],
    parent_of: NDArray[np.int32],
    parents: NDArray[np.int32],
    parent_thetas: NDArray[np.float32],
    theta: Theta,
    states: NDArray[np.int32],
    fired: NDArray[np.int32],
    phi: NDArray[np.float32],
) -> None:
    """Run each particle to its next beat, and fill `fired`, and `phi` and `states` if they have rows.

    A particle that draws its own atrial series is run a second time, to save its state from before the beat.
    """
    coupling_ms, stop_ms, pass_before_ms = step.coupling / PER_MS, step.stop / PER_MS, step.pass_before / PER_MS
    ready_ms, impulses, firings = np.empty(NODES + 1), np.empty((MOST_IMPULSES, 3)), firings_log(10_000.0)
    walked_ms, own, inherited = np.empty(MOST_ATRIAL), np.empty(PARAMETER_COUNT), np.empty(PARAMETER_COUNT)
    for place in range(len(index)):
        for i in range(PARAMETER_COUNT):
            own[i] = theta[place // WIDTH, i, place % WIDTH]
        until_ms = stop_ms
        for rerun in (False, True):
            if step.anchor or step.draws_atria:
                start_word, phase_word, radius_word, angle_word = plain_words(key, index[place], 0, 0)
            if step.anchor:
                resume_ms = -(LEAD_IN_MS[0] + (LEAD_IN_MS[1] - LEAD_IN_MS[0]) * plain_uniform(start_word))
                resume_ms = max(resume_ms, step.earliest / PER_MS)
                ready_ms[:], under_way, previous_ms = resume_ms, 0, -math.inf
            else:
                state = parents[parent_of[place], PARAMETER_COUNT:]
                under_way = _restore(state, step.since_parent, ready_ms, impulses)
                resume_ms = (state[RESUME] - step.since_parent) / PER_MS
                previous_ms = (state[FIRED] - step.since_parent) / PER_MS

            atrial_ms, pending = known_atrial_ms, 0
            if step.draws_atria:
                phase = plain_uniform(phase_word) if step.anchor else 0.0
                mean_noise = plain_normal_pair(radius_word, angle_word)[0]
                count = plain_walk(walked_ms, key, atria, index[place], mean_noise, phase, resume_ms, stop_ms)
                atrial_ms = walked_ms[:count]
            while pending < len(atrial_ms) and atrial_ms[pending] < resume_ms:
                pending += 1

            if step.draws_atria and not step.anchor:
                for i in range(PARAMETER_COUNT):
                    inherited[i] = parent_thetas[parent_of[place], i]
                replayed_ms, _, under_way, pending, _ = run_to_firing(
                    inherited, coupling_ms, ready_ms, impulses, under_way, atrial_ms, pending,
                    previous_ms + _SAME_BEAT_MS, firings
                )  # fmt: skip
                if not abs(replayed_ms - previous_ms) < _SAME_BEAT_MS:
                    fired[place] = DROPPED
                    break
            while True:
                now_ms, origin_ms, under_way, pending, logged = run_to_firing(
                    own, coupling_ms, ready_ms, impulses, under_way, atrial_ms, pending, until_ms, firings
                )
                if now_ms >= pass_before_ms:
                    break
                previous_ms = now_ms

            if not rerun:
                fired_ms = now_ms
                fired[place] = NEVER if fired_ms == math.inf else _ticks(fired_ms)
                if len(phi) and fired_ms < math.inf:
                    for i, value in enumerate(properties(firings[:logged])):
                        phi[place // WIDTH, i, place % WIDTH] = value
                if len(states) == 0 or fired_ms == math.inf:
                    break
                until_ms = max(origin_ms, previous_ms + TICK / PER_MS)
                if step.draws_atria:
                    continue
                resume_ms = fired_ms + TICK / PER_MS
            else:
                # Children keep the pending impulse, and draw the later ones anew. None of those can enter until a
                # pathway's first node recovers, so the state is saved then, or else just before the firing.
                resume_ms = atrial_ms[pending]
                for after_kept in (False, True):
                    until_ms = min(ready_ms[0], ready_ms[PATHWAY_NODES]) if after_kept else resume_ms + TICK / PER_MS
                    _, _, under_way, pending, _ = run_to_firing(
                        own, coupling_ms, ready_ms, impulses, under_way, atrial_ms, pending,
                        min(until_ms, fired_ms), firings
                    )  # fmt: skip
            _save(states[place, PARAMETER_COUNT:], ready_ms, impulses[:under_way], resume_ms, fired_ms)
            break
