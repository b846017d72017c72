"""The layout of particles in memory and in checkpoints, which the plain code and the kernels share.

Times are whole numbers of 1/65536 ms, counted from the observed beat, so hour 24 is as precise as the first and
moving to the next beat is exact. They are multiples of TICK, which leaves the low bits of an impulse's arrival time
to name its source. So a particle's impulses under way are one sorted column of integers.

Nodes are numbered round the ring that they form with the atria: 0 is the atria, 1 to 10 the slow pathway downwards,
and 11 to 20 the fast pathway upwards. An impulse from node n reaches n - 1 and n + 1.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from avmpi.model.network import MOST_IMPULSES, NODES
from avmpi.model.parameters import PARAMETER_COUNT, UPPER
from avmpi.simd.lanes import WIDTH, aligned, blocks_for

PER_MS = 65536
TICK = 32  # the resolution of times, 1/2048 ms; its five low bits can name any of the 21 sources
NEVER = 2**30  # 16 s ahead
LONG_AGO = -12_000 * PER_MS  # rest beyond this changes nothing in float32

# A particle's network, as rows of a block and as words of a saved state.
READY = 0
COUPLING_READY = READY + NODES
RESUME = COUPLING_READY + 1  # atrial impulses from here on are still to come
FIRED = RESUME + 1  # when the coupling node fired; NEVER if it did not
IMPULSES = FIRED + 1
STATE_WORDS = IMPULSES + MOST_IMPULSES
ROW_WORDS = PARAMETER_COUNT + STATE_WORDS  # of a saved particle: its float32 theta, and then its network
_SHORTEST_ROW_WORDS = PARAMETER_COUNT + IMPULSES + 4  # the kernel reads a row's impulses four at a time

MOST_ATRIAL = 1024  # impulses that a step has room for


def ticks(time_ms: NDArray[np.float64] | float) -> NDArray[np.int64]:
    """Convert ms to integer times in 1/PER_MS ms, rounded to a multiple of TICK."""
    return np.rint(np.multiply(time_ms, PER_MS // TICK)).astype(np.int64) * TICK


DROPPED = -NEVER
"""In place of a firing time: the copy's replay did not give its parent's beat."""

LEAD_IN_MS = (1000.0, 2000.0)  # how long before an anchor a particle starts at rest


class Step(NamedTuple):
    """What all particles share at one beat. Times are in 1/PER_MS ms, counted from the observed beat."""

    anchor: bool  # the beat has no usable beat just before it, so particles start at rest
    draws_atria: bool  # the atrial times are unknown, so each particle draws its own
    since_parent: int  # from the parents' observed beat to this one
    coupling: int  # the coupling node's refractory period
    pass_before: int  # earlier firings of the coupling node do not count as the particle's beat
    stop: int  # a particle that has not fired by then is given up
    earliest: int = LONG_AGO  # an anchor's particles start no earlier than this


class Batch(NamedTuple):
    """Particles by their global `indices`, and the parents that they come from."""

    indices: NDArray[np.uint32]
    parent_of: NDArray[np.int32]
    parents: NDArray[np.int32]  # the `rows` of an earlier step's `Outcome`


Theta = NDArray[np.float32]
"""Parameters in blocks of lanes: particle `i`'s are `theta[i // 16, :, i % 16]`."""


def as_rows(theta: Theta, count: int) -> NDArray[np.float32]:
    """Convert blocks of lanes to a row for each of the first `count` particles."""
    return np.ascontiguousarray(theta.transpose(0, 2, 1)).reshape(-1, theta.shape[1])[:count]


def as_blocks(rows: NDArray[np.floating]) -> Theta:
    """Convert rows of parameters to blocks of lanes. Spare lanes get the upper bounds."""
    padded = np.empty((blocks_for(len(rows)) * WIDTH, PARAMETER_COUNT), np.float32)
    padded[: len(rows)], padded[len(rows) :] = rows, UPPER
    theta = aligned((len(padded) // WIDTH, PARAMETER_COUNT, WIDTH), np.float32)
    theta[:] = padded.reshape(-1, WIDTH, PARAMETER_COUNT).transpose(0, 2, 1)
    return theta


class Outcome(NamedTuple):
    """Particles at their next beat. `phi`, in blocks of lanes, and their saved `rows` are empty unless asked for.

    `fired` is when the coupling node fires. It is NEVER if that is not before the step's stop, and DROPPED if the
    replay missed the parent's beat. The rows may leave off the room for impulses that none of them needs. Their last
    column is then NEVER throughout, so repeating it restores them.
    """

    fired: NDArray[np.int32]
    phi: NDArray[np.float32]
    rows: NDArray[np.int32]

    @classmethod
    def empty(cls, blocks: int, row_words: int, *, with_phi: bool, with_rows: bool) -> Self:
        return cls(
            aligned((blocks * WIDTH,), np.int32),
            aligned((blocks * with_phi, 4, WIDTH), np.float32),
            np.empty((blocks * WIDTH * with_rows, row_words), np.int32),
        )


def check_places(places: NDArray[np.int32], count: int, rows: int) -> None:
    """Raise ValueError unless `places` are `count` valid indices into `rows` rows. Compiled code checks none."""
    # Seen as unsigned, a negative place is a very large one.
    if len(places) != count or (count and places.view(np.uint32).max() >= rows):
        raise ValueError("a particle refers to a row that is not there")


def check_step(known_atrial: NDArray[np.int32], step: Step, batch: Batch, theta: Theta) -> None:
    """Raise an error unless a step's arguments have the sizes that its compiled code assumes."""
    count, parent_words = len(batch.indices), batch.parents.shape[1]
    if len(known_atrial) > MOST_ATRIAL:
        raise OverflowError("no room for so many atrial impulses")
    if theta.shape != (blocks_for(count), PARAMETER_COUNT, WIDTH) or len(batch.parent_of) != count:
        raise ValueError("each particle needs a theta and a parent")
    if parent_words not in range(_SHORTEST_ROW_WORDS, ROW_WORDS + 1, 4):
        raise ValueError("the parents' rows have no room for each particle's state")
    if not step.anchor:
        check_places(batch.parent_of, count, len(batch.parents))
