"""Simulate sixteen AV nodes at once, each with its own atria. `model/free_run.py` is the plain twin.

A round handles one event in each lane, as in `kernels/network.py`, but no lane waits for the others at a beat.
"""

import math

import numpy as np
from numpy.typing import NDArray

from avmpi.model import nodes
from avmpi.model.free_run import LEAD_IN_BEATS, LONGEST_RR_MS, MOST_CYCLES_PER_BEAT, Noise
from avmpi.model.kernels.network import ORIGINS, RING, Block, Curves, on_curve, requeue, set_curves, whole_ticks
from avmpi.model.network import MOST_IMPULSES, NODES, PATHWAY_NODES
from avmpi.model.parameters import D_FP, PARAMETER_COUNT, R_FP, R_SP
from avmpi.model.particles import IMPULSES, LONG_AGO, NEVER, PER_MS, TICK
from avmpi.simd.compiling import inline, kernel, part
from avmpi.simd.lane_math import LOG2_E, exp2, log
from avmpi.simd.lanes import (
    WIDTH,
    Floats,
    Ints,
    aligned,
    any_lane,
    as_floats,
    as_ints,
    blocks_for,
    lane_numbers,
    load,
    maximum,
    minimum,
    spread,
    sqrt,
    store,
    to_floats,
    where,
)
from avmpi.simd.moving import gather, scatter
from avmpi.simd.streams import Stream, normal_pair, normals, uniform, words

# After so many rounds the clocks are set back, so that no time leaves 32 bits. A round lasts an atrial cycle at most.
_ROUNDS = 16
_LONGEST_RR = int(LONGEST_RR_MS) * PER_MS

Lanes = NDArray[np.float32]
IntLanes = NDArray[np.int32]


def free_run(
    rows: NDArray[np.float64], noise: Noise, first_number: int, beats: int, blocked: range = range(0)
) -> Lanes:
    """Simulate `beats` beats of each node. Return RR intervals in ms by block, beat and lane; 0 after a run ends.

    `blocked` is one of `NODES_OF_PATHWAY`, which then never fires.
    """
    if not 0 <= blocked.start <= blocked.stop <= NODES:
        raise ValueError("the network has no such nodes")
    blocks, all_beats = blocks_for(len(rows)), LEAD_IN_BEATS + beats
    padded = rows[np.minimum(np.arange(blocks * WIDTH), len(rows) - 1)]
    node_lanes = np.ascontiguousarray(padded.reshape(blocks, WIDTH, -1).transpose(0, 2, 1), np.float32)
    rr_ms = aligned((blocks, beats, WIDTH), np.float32)
    block, curves = aligned((ORIGINS, WIDTH), np.int32), aligned((PARAMETER_COUNT, WIDTH), np.float32)
    cycles = aligned((all_beats * MOST_CYCLES_PER_BEAT + 2 * _ROUNDS, WIDTH), np.int32)
    factors, intervals = aligned((all_beats + 1, WIDTH), np.int32), aligned((all_beats + 1, WIDTH), np.int32)
    ablated = blocked.start, blocked.stop
    _run_blocks(node_lanes, *noise, first_number, ablated, block, curves, cycles, factors, intervals, rr_ms)
    return rr_ms


def by_node(lanes: Lanes, count: int) -> NDArray[np.float64]:
    """Turn values by block, row and lane into a row for each of the first `count` nodes."""
    return lanes.transpose(0, 2, 1).reshape(-1, lanes.shape[1])[:count].astype(np.float64)


@kernel
def _run_blocks(
    node_lanes: Lanes,
    atria: Stream,
    variation: Stream,
    first_number: int,
    ablated: tuple[int, int],
    block: Block,
    curves: Curves,
    cycles: IntLanes,
    factors: IntLanes,
    intervals: IntLanes,
    rr_ms: Lanes,
) -> None:
    """Simulate each block of sixteen nodes, and fill `rr_ms` with the intervals after the lead-in."""
    for index in range(len(node_lanes)):
        node, number = node_lanes[index], lane_numbers() + (first_number + index * WIDTH)
        _draw_factors(node, variation, number, factors)
        _run_block(node, atria, number, ablated, block, curves, cycles, factors, intervals)
        for row in range(rr_ms.shape[1]):
            store(rr_ms[index], row, to_floats(load(intervals, LEAD_IN_BEATS + row)) * (1 / PER_MS))


@inline
def _draw_factors(node: Lanes, key: Stream, number: Ints, factors: IntLanes) -> None:
    """Store each beat's factor on the refractory periods, as the bits of a float."""
    wander_state = spread(0.0)
    for beat in range(len(factors)):
        first, second, third, _ = words(key, number, spread(beat), np.int64(0))
        size_noise, wander_noise = normal_pair(first, second)
        memory = nodes.WANDER_MEMORY if beat else 0.0
        wander_state = wander_state * memory + wander_noise * math.sqrt(1 - memory**2)
        prolongation = load(node, nodes.MEAN) + load(node, nodes.SD) * size_noise
        log_factor = load(node, nodes.WANDER) * wander_state
        log_factor += where(uniform(third) < load(node, nodes.CHANCE), prolongation, 0.0)
        store(factors, beat, as_ints(minimum(exp2(log_factor * LOG2_E), nodes.MOST_FACTOR)))


@part
def _draw_cycles(node: Lanes, key: Stream, number: Ints, cycles: IntLanes, first_row: int) -> int:
    """Store a further `_ROUNDS` atrial cycles. Returns how many there then are."""
    cv = load(node, nodes.ATRIAL_CV)
    log_variance = log(cv * cv + 1.0)
    log_sd = sqrt(log_variance)
    for row in range(first_row, first_row + _ROUNDS, 4):
        for place, noise in enumerate(normals(key, number, spread(row // 4), np.int64(0))):
            cycle_ms = load(node, nodes.ATRIAL_CYCLE) * exp2((log_sd * noise - log_variance * 0.5) * LOG2_E)
            cycle_ms = minimum(maximum(cycle_ms, nodes.SHORTEST_CYCLE_MS), nodes.LONGEST_CYCLE_MS)
            store(cycles, row + place, whole_ticks(cycle_ms * PER_MS))
    return first_row + _ROUNDS


@inline
def _set_refractory_curves(curves: Curves, node: Lanes, factor: Floats) -> None:
    """Set both pathways' refractory curves to the node's own, multiplied by `factor`."""
    for curve in (R_FP, R_SP):
        low = maximum(load(node, curve) * factor, nodes.LEAST_REFRACTORY_MS) * PER_MS
        span = load(node, curve + 1) * factor * PER_MS
        store(curves, curve, low + span)
        store(curves, curve + 1, 0.0 - span)


@inline
def _set_back(block: Block, depth: int, now: Ints) -> None:
    """Subtract `now` from the network's times, so that they stay within 32 bits."""
    for row in range(RING + 2, RING + 2 + NODES):
        store(block, row, maximum(load(block, row) - now, LONG_AGO))
    for row in range(IMPULSES, IMPULSES + depth):
        store(block, row, where(load(block, row) == NEVER, NEVER, load(block, row) - now))


@inline
def _run_block(
    node: Lanes,
    atria: Stream,
    number: Ints,
    ablated: tuple[int, int],
    block: Block,
    curves: Curves,
    cycles: IntLanes,
    factors: IntLanes,
    intervals: IntLanes,
) -> None:
    """Simulate sixteen nodes, and fill `intervals`. Its last row is a dummy, for lanes that have nothing to store."""
    last_row, most_cycles = len(intervals) - 1, len(cycles) - 2 * _ROUNDS
    for row in range(len(intervals)):
        store(intervals, row, 0)
    for row in range(len(block)):
        store(block, row, 0 if RING + 2 <= row < RING + 2 + NODES else NEVER)
    below, above = RING, RING + 2
    set_curves(curves, node)
    _set_refractory_curves(curves, node, as_floats(load(factors, 0)))
    drawn = _draw_cycles(node, atria, number, cycles, np.int64(0))
    coupling, atrial = whole_ticks(load(node, nodes.COUPLING) * PER_MS), load(cycles, 0)
    now = beat = last_beat = coupling_ready = cycle_row = spread(0)
    depth = 0
    while any_lane(beat < last_row):
        for row in range(*ablated):  # anew each time, since `_set_back` moves these times too
            store(block, above + row, NEVER)
        if any_lane(cycle_row + _ROUNDS >= drawn):
            drawn = _draw_cycles(node, atria, number, cycles, drawn)
        for _ in range(_ROUNDS):
            event = minimum(atrial, load(block, IMPULSES))
            now, source = event & -TICK, event & (TICK - 1)
            first_slow, first_fast = load(block, above), load(block, above + NODES - 1)

            # One node fires at a time. Where both neighbours can, the event stays for another round.
            from_atria, ready_above = source == 0, gather(block, above, source)
            ready_below, upwards = where(from_atria, first_fast, gather(block, below, source)), ready_above <= now
            fires = minimum(ready_above, ready_below) <= now
            spent = maximum(ready_above, ready_below) > now
            fired = where(upwards, source + 1, where(from_atria, NODES, source - 1))
            slow, rest = fired <= PATHWAY_NODES, to_floats(maximum(now - where(upwards, ready_above, ready_below), 0))

            # An atrial impulse that will find both first nodes refractory is passed over ahead of its time.
            passed = (from_atria & spent) | (atrial < minimum(first_slow, first_fast))
            cycle_row += where(passed, 1, 0)
            atrial += where(passed, gather(cycles, 0, cycle_row), 0)

            ready = now + whole_ticks(on_curve(curves, R_FP, slow, rest))
            scatter(block, above, where(fires, fired - 1, NODES + 1), ready)  # or into a spare row
            impulse = where(fires, (now + fired) + whole_ticks(on_curve(curves, D_FP, slow, rest)), NEVER)
            requeue(block, depth, spent & ~from_atria, impulse)
            if any_lane(load(block, IMPULSES + depth) != NEVER):
                depth += 1
                if depth > MOST_IMPULSES:
                    raise OverflowError("no room for another impulse: theta is outside its bounds")

            # The pathways end in nodes 10 and 11 of the ring. Halving finds both with one comparison.
            beats = spent & ((source - PATHWAY_NODES) >> 1 == 0) & (now >= coupling_ready)
            if any_lane(beats):
                beat = where(now - last_beat >= _LONGEST_RR, last_row, beat)
                scatter(intervals, 0, where(beats, beat, last_row), now - last_beat)
                beat = minimum(beat + where(beats, 1, 0), last_row)
                last_beat, coupling_ready = where(beats, now, last_beat), where(beats, now + coupling, coupling_ready)
                _set_refractory_curves(curves, node, as_floats(gather(factors, 0, beat)))

        beat = where((cycle_row >= most_cycles) | (now - last_beat >= _LONGEST_RR), last_row, beat)
        cycle_row = where(beat == last_row, 0, cycle_row)
        _set_back(block, depth, now)
        atrial, last_beat = atrial - now, maximum(last_beat - now, LONG_AGO)
        coupling_ready = maximum(coupling_ready - now, 0)
        while depth and not any_lane(load(block, IMPULSES + depth - 1) != NEVER):
            depth -= 1
