"""Run many particles through the network together, with masks in place of branches.

`model.network` defines the model. Times and node numbers are those of `model.particles`. A `Block` is the working
memory of sixteen networks, with a row for each quantity and a lane for each particle.

The functions here also take a tuple of blocks, with tuples of their other arrays. See `simd.together`.
"""

import numpy as np
from numpy.typing import NDArray

from avmpi.model.network import MOST_IMPULSES, NODES, PATHWAY_NODES
from avmpi.model.parameters import D_FP, D_SP, R_FP, R_SP
from avmpi.model.particles import (
    COUPLING_READY,
    FIRED,
    IMPULSES,
    MOST_ATRIAL,
    NEVER,
    PER_MS,
    READY,
    RESUME,
    STATE_WORDS,
    TICK,
)
from avmpi.simd.compiling import inline, part
from avmpi.simd.lane_math import LOG2_E, exp2
from avmpi.simd.lanes import (
    Floats,
    Ints,
    Mask,
    any_lane,
    load,
    maximum,
    minimum,
    minimum_unsigned,
    multiply_add,
    spread_like,
    store,
    to_floats,
    truncate,
    where,
)
from avmpi.simd.moving import gather, scatter

# Further rows of a block. Two rows of NEVER follow the impulses.
STOP = STATE_WORDS + 2
PASSED = STOP + 1  # the last firing that was passed over
FIRED_ORIGIN = PASSED + 1
FIRED_SOURCE = FIRED_ORIGIN + 1  # the last node of the pathway that carried the beat
# While a block runs, row RING + n is when the node below source n is ready, and two rows on is the one above it.
RING = FIRED_SOURCE + 1
ORIGINS = RING + TICK + 2  # room for whatever source the low bits of a time can name
ATRIAL = ORIGINS + MOST_IMPULSES + 2
RESTS = ATRIAL + MOST_ATRIAL  # sorted: the fast pathway's rests, then the slow one's marked by SLOW_MARK
MOST_RESTS = 4096  # two events for each firing that 20 nodes can have in 10 s
BLOCK_ROWS = RESTS + MOST_RESTS + 1
SLOW_MARK = 2**29
REST_SHIFT = 2  # rests are stored without this many low bits, so that they stay below SLOW_MARK

Block = NDArray[np.int32] | tuple[NDArray[np.int32], ...]
FloatBlock = NDArray[np.float32] | tuple[NDArray[np.float32], ...]
Curves = FloatBlock


@inline
def whole_ticks(span: Floats) -> Ints:
    """Round a positive duration, in 1/PER_MS ms, to the nearest multiple of TICK."""
    return (truncate(span) + TICK // 2) & -TICK


@part
def set_curves(curves: Curves, theta: FloatBlock) -> None:
    """Convert theta to four curves of the form `level + span * 2 ** (rate * rest)`, with times in 1/PER_MS ms."""
    for curve in range(R_FP, D_SP + 1, 3):
        low, span = load(theta, curve) * PER_MS, load(theta, curve + 1) * PER_MS
        store(curves, curve, low + span if curve < D_FP else low)
        store(curves, curve + 1, 0.0 - span if curve < D_FP else span)
        store(curves, curve + 2, (-LOG2_E / PER_MS) / load(theta, curve + 2))


@inline
def on_curve(curves: Curves, fast_curve: int, slow: Mask, rest: Floats) -> Floats:
    """Evaluate a recovery curve at `rest`: `fast_curve`, or the slow pathway's counterpart in the `slow` lanes."""
    slow_curve = fast_curve + (R_SP - R_FP)
    level = where(slow, load(curves, slow_curve), load(curves, fast_curve))
    span = where(slow, load(curves, slow_curve + 1), load(curves, fast_curve + 1))
    rate = where(slow, load(curves, slow_curve + 2), load(curves, fast_curve + 2))
    return multiply_add(span, exp2(rate * rest), level)


@inline
def next_atrial(block: Block, atrial_rows: int, earliest: Ints) -> Ints:
    """Return the first atrial impulse at or after `earliest`. Earlier ones wrap round to large unsigned distances."""
    distance = NEVER - earliest
    for row in range(ATRIAL, ATRIAL + atrial_rows):
        distance = minimum_unsigned(distance, load(block, row) - earliest)
    return earliest + distance


@inline
def requeue(block: Block, depth: int, spent: Mask, impulse: Ints) -> None:
    """Update the sorted queue of impulses: remove the first in the `spent` lanes, and insert `impulse`."""
    before, here = spread_like(impulse, -NEVER), load(block, IMPULSES)
    for row in range(IMPULSES, IMPULSES + depth + 1):
        after = load(block, row + 1)
        kept = where(spent, after, here)
        store(block, row, minimum(maximum(before, impulse), kept))
        before, here = kept, after


@inline
def _requeue_origins(block: Block, depth: int, spent: Mask, impulse: Ints, origin: Ints) -> None:
    """Move the origins as `requeue` is about to move their impulses."""
    displaced = origin
    for slot in range(depth + 1):
        kept = where(spent, load(block, IMPULSES + slot + 1), load(block, IMPULSES + slot))
        kept_origin = where(spent, load(block, ORIGINS + slot + 1), load(block, ORIGINS + slot))
        store(block, ORIGINS + slot, where(kept <= impulse, kept_origin, displaced))
        displaced = where(kept <= impulse, origin, kept_origin)


@inline
def _sort_in_rest(block: Block, rests: int, value: Ints) -> int:
    """Insert a value into the sorted RESTS rows, and return the new number of rows."""
    if rests == MOST_RESTS:
        raise OverflowError("no room for another firing")
    for row in range(RESTS, RESTS + rests):
        here = load(block, row)
        store(block, row, minimum(here, value))
        value = maximum(here, value)
    store(block, RESTS + rests, value)
    return rests + any_lane(value != NEVER)


@part
def advance(block: Block, curves: Curves, atrial_rows: int, coupling: int, pass_before: int, traced: bool) -> int:
    """Run each lane until its coupling node has fired, or until just before its STOP.

    Firings before `pass_before` are passed over. If `traced`, follow the impulses' origins and sort the rests
    of the nodes that fire into RESTS. Returns the number of rows of those.
    """
    below, above = RING, RING + 2
    for row in range(NODES):
        store(block, above + row, load(block, READY + row))
    store(block, below + 1, NEVER)  # no impulse goes back into the atria
    store(block, above + NODES, NEVER)
    first_slow, first_fast = load(block, above), load(block, above + NODES - 1)
    now, stop = load(block, RESUME), load(block, STOP)
    never = spread_like(now, NEVER)
    coupling_ready, fired = load(block, COUPLING_READY), never
    depth = rests = 0
    while any_lane(load(block, IMPULSES + depth) != NEVER):
        depth += 1
    while True:
        # An atrial impulse that finds both first nodes refractory changes nothing, so it is not even an event.
        atrial = next_atrial(block, atrial_rows, maximum(now, minimum(first_slow, first_fast)))
        event = minimum(atrial, load(block, IMPULSES))
        now, source = event & -TICK, event & (TICK - 1)
        going = now < stop
        if not any_lane(going):
            break

        # One node fires at a time. Where both neighbours can, the event stays for another round.
        from_atria, ready_above = source == 0, gather(block, above, source)
        ready_below, upwards = where(from_atria, first_fast, gather(block, below, source)), ready_above <= now
        fires = going & (minimum(ready_above, ready_below) <= now)
        spent = going & ~from_atria & (maximum(ready_above, ready_below) > now)
        node = where(upwards, source + 1, where(from_atria, NODES, source - 1))
        slow, rest = node <= PATHWAY_NODES, now - where(upwards, ready_above, ready_below)
        rest_as_float = to_floats(maximum(rest, 0))
        refractory, delay = on_curve(curves, R_FP, slow, rest_as_float), on_curve(curves, D_FP, slow, rest_as_float)
        changed, ready = where(fires, node - 1, NODES + 1), now + whole_ticks(refractory)  # or a spare row
        scatter(block, above, changed, ready)
        first_slow, first_fast = where(changed == 0, ready, first_slow), where(changed == NODES - 1, ready, first_fast)
        impulse = where(fires, (now + node) + whole_ticks(delay), never)

        # The pathways end in nodes 10 and 11 of the ring. Halving finds both with one comparison.
        from_last_node = (source - PATHWAY_NODES) >> 1 == 0
        couples = going & from_last_node & (now >= coupling_ready)
        beats = couples & (now >= pass_before)
        coupling_ready = where(couples, now + coupling, coupling_ready)
        fired, stop = where(beats, now, fired), where(beats, now + TICK, stop)

        if traced:
            origin = where(from_atria, now, load(block, ORIGINS))
            store(block, FIRED_ORIGIN, where(beats, origin, load(block, FIRED_ORIGIN)))
            store(block, FIRED_SOURCE, where(beats, source, load(block, FIRED_SOURCE)))
            store(block, PASSED, where(couples & ~beats, now, load(block, PASSED)))
            _requeue_origins(block, depth, spent, impulse, origin)
            rests = _sort_in_rest(block, rests, where(fires, (rest >> REST_SHIFT) + where(slow, SLOW_MARK, 0), never))
        requeue(block, depth, spent, impulse)
        if any_lane(load(block, IMPULSES + depth) != NEVER):
            depth += 1
            if depth > MOST_IMPULSES:
                raise OverflowError("no room for another impulse: theta is outside its bounds")
    for row in range(NODES):
        store(block, READY + row, load(block, above + row))
    store(block, RESUME, stop)
    store(block, COUPLING_READY, coupling_ready)
    store(block, FIRED, fired)
    return rests


@part
def write_properties(block: Block, curves: Curves, rests: int, phi: FloatBlock) -> None:
    """Store R_FP, R_SP, D_FP and D_SP in ms. Both curves are monotonic, so their medians lie at the median rest."""
    fast_count = all_count = zero = spread_like(load(block, STOP), 0)
    for row in range(RESTS, RESTS + rests):
        fast_count += where(load(block, row) < SLOW_MARK, 1, 0)
        all_count += where(load(block, row) != NEVER, 1, 0)
    for pathway in range(2):
        slow = zero + pathway == 1
        first, stop = where(slow, fast_count, 0), where(slow, all_count, fast_count)
        lower = upper = zero
        for row in range(rests):
            lower = where((first + stop - 1) >> 1 == row, load(block, RESTS + row), lower)
            upper = where((first + stop) >> 1 == row, load(block, RESTS + row), upper)
        lower_rest = to_floats((lower & (SLOW_MARK - 1)) << REST_SHIFT)
        upper_rest = to_floats((upper & (SLOW_MARK - 1)) << REST_SHIFT)
        for curve, scale in ((R_FP, 0.5 / PER_MS), (D_FP, PATHWAY_NODES * 0.5 / PER_MS)):
            both = on_curve(curves, curve, slow, lower_rest) + on_curve(curves, curve, slow, upper_rest)
            store(phi, curve // 3 + pathway, where(stop > first, both * scale, np.nan))
