"""Advance a batch of particles from their parents' saved networks to their own next beat, with vectors.

The first pass finds only each particle's beat. The second repeats that for the few
that were selected, and also finds their properties and the state that their children will start from.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from avmpi.model.atrial_walk import Atria
from avmpi.model.kernels.atrial_walk import walk
from avmpi.model.kernels.network import (
    ATRIAL,
    BLOCK_ROWS,
    FIRED_ORIGIN,
    ORIGINS,
    PASSED,
    STOP,
    Block,
    Curves,
    FloatBlock,
    advance,
    next_atrial,
    set_curves,
    whole_ticks,
    write_properties,
)
from avmpi.model.network import NODES
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particles import (
    DROPPED,
    FIRED,
    IMPULSES,
    LEAD_IN_MS,
    LONG_AGO,
    NEVER,
    PER_MS,
    READY,
    RESUME,
    ROW_WORDS,
    STATE_WORDS,
    TICK,
    Batch,
    Outcome,
    Step,
    Theta,
    check_step,
)
from avmpi.simd.compiling import inline, kernel, part
from avmpi.simd.lanes import (
    WIDTH,
    Ints,
    aligned,
    any_lane,
    as_floats,
    load,
    maximum,
    minimum,
    spread_like,
    store,
    where,
)
from avmpi.simd.moving import gather_four, store_four
from avmpi.simd.streams import Stream, normal_pair, uniform, words
from avmpi.simd.together import BLOCKS_TOGETHER, all_lane_numbers, all_lanes_from, blocks_from

# A particle may have 40 impulses under way, but seldom has over eight. A batch in which one has twelve is run again.
_USUAL_ROW_WORDS = PARAMETER_COUNT + IMPULSES + 12
_START_ROWS = PASSED + 1  # of a block: all that a run changes, and needs at its start


def run_batch(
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
    """Run each particle to its next beat."""
    check_step(known_atrial, step, batch, theta)
    count, room = len(batch.indices), math.ceil(len(theta) / BLOCKS_TOGETHER) * BLOCKS_TOGETHER
    block, start = (tuple(aligned((BLOCKS_TOGETHER, rows, WIDTH), np.int32)) for rows in (BLOCK_ROWS, _START_ROWS))
    curves = tuple(aligned((BLOCKS_TOGETHER, PARAMETER_COUNT, WIDTH), np.float32))
    particles = batch.indices.view(np.int32), batch.parent_of, batch.parents, theta
    for row_words in (_USUAL_ROW_WORDS, ROW_WORDS):
        fired, phi, rows = Outcome.empty(room, row_words, with_phi=with_phi, with_rows=with_rows)
        if _run(step, key, atria, known_atrial, *particles, fired.reshape(-1, WIDTH), phi, rows, block, start, curves):
            break
    return Outcome(fired[:count], phi[: len(theta)], rows[:count])


@inline
def _copy(source: Block, target: Block, rows: int) -> None:
    for row in range(rows):
        store(target, row, load(source, row))


@inline
def _inherit(block: Block, curves: Curves, step: Step, parents: NDArray[np.int32], parent: Ints) -> None:
    """Copy each lane's parent in, four words at a time, with its times counted from this beat."""
    for first in range(0, PARAMETER_COUNT if step.draws_atria else 0, 4):
        for i, word in enumerate(gather_four(parents, parent, first)):
            store(curves, first + i, as_floats(word))
    # The impulses end the row in whole fours, so the first four begins before the state. Row 0 is stored twice.
    for first in range(STATE_WORDS % 4 - 4, parents.shape[1] - PARAMETER_COUNT, 4):
        four = gather_four(parents, parent, PARAMETER_COUNT + first)
        for i, word in enumerate(four):
            store(block, max(first + i, 0), where(word == NEVER, NEVER, maximum(word - step.since_parent, LONG_AGO)))
        if first >= IMPULSES and not any_lane(four[3] != NEVER):
            break


@part
def _lead_in(
    block: Block,
    curves: Curves,
    step: Step,
    key: Stream,
    atria: Atria,
    known_rows: int,
    index: Ints,
    parents: NDArray[np.int32],
    parent_of: NDArray[np.int32],
    first: int,
) -> int:
    """Start a block at rest or from its parents, draw its atrial series, and replay the parents' beat if needed.

    The particles' own theta applies from there on. Sets STOP, and returns the number of atrial rows.
    """
    for row in range(IMPULSES, STOP):
        store(block, row, NEVER)
    start_word, phase_word, radius_word, angle_word = words(key, index, spread_like(index, 0), np.int64(0))
    if step.anchor:
        start = 0 - whole_ticks((uniform(start_word) * (LEAD_IN_MS[1] - LEAD_IN_MS[0]) + LEAD_IN_MS[0]) * PER_MS)
        for row in range(IMPULSES):
            store(block, row, maximum(start, step.earliest))
    else:
        _inherit(block, curves, step, parents, all_lanes_from(parent_of, first))
    stop, atrial_rows = where(all_lane_numbers() < len(parent_of) - first, step.stop, DROPPED), known_rows
    if step.draws_atria:
        phase = uniform(phase_word) if step.anchor else spread_like(index, 0.0)
        atrial_rows = walk(block, key, atria, index, normal_pair(radius_word, angle_word)[0], phase, step.stop)
    store(block, PASSED, LONG_AGO)
    if step.draws_atria and not step.anchor:
        parent_fired = load(block, FIRED)
        set_curves(curves, curves)
        store(block, STOP, parent_fired + TICK)
        advance(block, curves, atrial_rows, step.coupling, np.int64(LONG_AGO), np.bool_(False))
        stop = where(load(block, FIRED) == parent_fired, stop, DROPPED)
        store(block, PASSED, parent_fired)
    store(block, STOP, stop)
    return atrial_rows


@inline
def _run_to_saved_state(block: Block, start: Block, curves: Curves, step: Step, atrial_rows: int) -> None:
    """Run a block that has reached its beat again, from `start` to the state that its children begin in.

    Impulses after the one that caused the beat were never tested, so children draw them anew. They keep that one, or
    the first after the previous firing if that came later.
    """
    fired = load(block, FIRED)
    kept_from = minimum(maximum(load(block, FIRED_ORIGIN), load(block, PASSED) + TICK), step.stop)
    _copy(start, block, _START_ROWS)
    last_kept, latest = next_atrial(block, atrial_rows, kept_from), minimum(load(block, STOP), fired)
    store(block, STOP, minimum(latest, last_kept + TICK))
    advance(block, curves, atrial_rows, step.coupling, step.pass_before, np.bool_(False))
    # No new impulse can enter until a pathway's first node recovers. Up to then all children would replay
    # the same events, so those are run once, here.
    first_recovery = minimum(load(block, READY), load(block, READY + NODES - 1))
    store(block, STOP, minimum(latest, first_recovery))
    advance(block, curves, atrial_rows, step.coupling, step.pass_before, np.bool_(False))
    store(block, RESUME, last_kept)
    store(block, FIRED, fired)


@inline
def _four_rows(block: Block | FloatBlock, first: int) -> tuple[Any, ...]:
    return load(block, first), load(block, first + 1), load(block, first + 2), load(block, first + 3)


@inline
def _save(block: Block, theta: FloatBlock, rows: NDArray[np.int32], first: int) -> bool:
    """Store the particles in `rows`, from `first` on. Tell whether those have room for all their impulses."""
    state_words = rows.shape[1] - PARAMETER_COUNT
    for word in range(0, PARAMETER_COUNT, 4):
        store_four(rows, first, word, _four_rows(theta, word))
    for start in range(0, state_words, 4):
        word = min(start, state_words - 4)  # the last four overlap those before
        store_four(rows, first, PARAMETER_COUNT + word, _four_rows(block, word))
    return state_words == STATE_WORDS or not any_lane(load(block, state_words - 1) != NEVER)


@kernel
def _run(
    step: Step,
    key: Stream,
    atria: Atria,
    known_atrial: NDArray[np.int32],
    index: NDArray[np.int32],
    parent_of: NDArray[np.int32],
    parents: NDArray[np.int32],
    theta: Theta,
    fired: NDArray[np.int32],
    phi: NDArray[np.float32],
    rows: NDArray[np.int32],
    block: Block,
    start: Block,
    curves: Curves,
) -> bool:
    """Run the blocks to their next beat, and fill `fired`, and `phi` and `rows` unless they are empty.

    Give up and return False if `rows` are too short.
    """
    runs_again = len(rows) > 0 and step.draws_atria
    traced = len(phi) > 0 or runs_again
    for row in range(len(known_atrial)):
        store(block, ATRIAL + row, known_atrial[row])
    for number in range(0, len(theta), BLOCKS_TOGETHER):
        first = number * WIDTH
        particle = all_lanes_from(index, first)
        atrial_rows = _lead_in(block, curves, step, key, atria, len(known_atrial), particle, parents, parent_of, first)
        dropped = load(block, STOP) == DROPPED
        set_curves(curves, blocks_from(theta, number))
        if traced:
            for row in range(ORIGINS, ATRIAL):
                store(block, row, LONG_AGO)
        if runs_again:
            _copy(block, start, _START_ROWS)
        rests = advance(block, curves, atrial_rows, step.coupling, step.pass_before, traced)
        store(blocks_from(fired, number), 0, where(dropped, DROPPED, load(block, FIRED)))
        if len(phi):
            write_properties(block, curves, rests, blocks_from(phi, number))
        if runs_again:
            _run_to_saved_state(block, start, curves, step, atrial_rows)
        if len(rows) and not _save(block, blocks_from(theta, number), rows, first):
            return False
    return True
