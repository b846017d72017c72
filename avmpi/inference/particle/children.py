"""One rank's share of a step's particles, which are weighed without being stored."""

import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.parents import Parents, Piece
from avmpi.cluster.threads import Threads
from avmpi.model.particles import Batch
from avmpi.simd.lanes import WIDTH, aligned, blocks_for

_BATCH_SIZES = (8192, 65536)  # large enough that threads seldom wait for Python, and small enough for the cache
# The second pass computes only a few of a batch's particles, and fewer still with copies, so it takes more at once.
_SECOND_BATCH_SIZES, _MOST_FACTOR_FOR_COPIES = (16384, 65536), 2


class Children:
    """This rank's particles at one step: `copies` children for each of its slots, out of `particles` on all ranks.

    Only a weight and a count of tries are kept of each. `weight` holds the integer weights once they are made,
    and shares its memory with `log_weight`.
    """

    def __init__(self, particles: int, copies: int, own_slots: range, threads: Threads) -> None:
        self.particles, self.copies = particles, copies
        self.own = range(min(own_slots.start * copies, particles), min(own_slots.stop * copies, particles))
        self.batches = threads.slices(len(self.own), *_BATCH_SIZES, multiple=WIDTH)
        least, most = (size * min(copies, _MOST_FACTOR_FOR_COPIES) for size in _SECOND_BATCH_SIZES)
        self.second_batches = threads.slices(len(self.own), least, most, multiple=WIDTH)
        self.log_weight = aligned((blocks_for(len(self.own)) * WIDTH,), np.float32)
        self.weight = self.log_weight.view(np.int32)
        self.tries = np.empty(len(self.own), np.int32)

    def batch(self, places: slice, parents: Parents) -> Batch:
        """Return the children at these places of this rank's share, with their parents."""
        own, theirs = self.own[places], self.parents_of(places, parents)
        return Batch(np.arange(own.start, own.stop, dtype=np.uint32), theirs.parent_of(own, self.copies), theirs.rows)

    def parents_of(self, places: slice, parents: Parents) -> Piece:
        """Return the parents of the children at these places of this rank's share."""
        own = self.own[places]
        return parents.joined(parents.of_slots(range(own.start // self.copies, -(-own.stop // self.copies))))

    def chosen(self, places: NDArray[np.int64], theirs: Piece) -> Batch:
        """Return the children at these places of this rank's share, whose parents are among `theirs`."""
        index = places + self.own.start
        parent_of = theirs.first_slot[1:].searchsorted(index // self.copies, side="right")
        return Batch(index.astype(np.uint32), parent_of.astype(np.int32), theirs.rows)

    def scattered(self, index: NDArray[np.int64], parents: Parents) -> Batch:
        """Return a few children, given by their global indices, with their parents."""
        found = [piece for slot in (index // self.copies).tolist() for piece in parents.of_slots(range(slot, slot + 1))]
        return Batch(index.astype(np.uint32), np.arange(len(index), dtype=np.int32), parents.joined(found).rows)
