"""A rank's parents, and their way to the ranks that own their children.

They are most of a filter's memory. So they stay in the pieces in which they were made, and are never joined.
"""

import bisect
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.ranks import Counts, Ranks


class Piece(NamedTuple):
    """Distinct parents. Each fills the slots from its `first_slot` to the next one's."""

    rows: NDArray[np.int32]
    first_slot: NDArray[np.int64]

    def parent_of(self, particles: range, copies: int) -> NDArray[np.int32]:
        """The row of each particle's parent. These must be the parents of just those particles."""
        edges = np.concatenate([[particles.start], self.first_slot[1:] * copies, [particles.stop]])
        return np.repeat(np.arange(len(edges) - 1, dtype=np.int32), edges[1:] - edges[:-1])


class Parents:
    """The parents of neighbouring slots, in order."""

    def __init__(self, row_words: int, pieces: Iterable[Piece] = ()) -> None:
        self.row_words, self.pieces = row_words, [piece for piece in pieces if len(piece.rows)]

    def __len__(self) -> int:
        return sum(len(piece.rows) for piece in self.pieces)

    @property
    def first_slot(self) -> NDArray[np.int64]:
        return np.concatenate([np.empty(0, np.int64), *(piece.first_slot for piece in self.pieces)])

    def of_slots(self, slots: range) -> list[Piece]:
        """Views of those that fill any of these slots."""
        pieces, found = self.pieces, []  # another thread may release some meanwhile
        first, last = (max(_piece_with(pieces, slot), 0) for slot in (slots.start, slots.stop - 1))
        for rows, first_slot in pieces[first : last + 1] if slots else ():
            low, high = first_slot.searchsorted((slots.start, slots.stop - 1), side="right").tolist()
            found.append(Piece(rows[max(low - 1, 0) : high], first_slot[max(low - 1, 0) : high]))
        return found

    def joined(self, pieces: list[Piece]) -> Piece:
        if not pieces:
            return Piece(np.empty((0, self.row_words), np.int32), np.empty(0, np.int64))
        return pieces[0] if len(pieces) == 1 else Piece(*map(np.concatenate, zip(*pieces, strict=True)))

    def release_before(self, slot: int) -> None:
        """Free what only earlier slots need."""
        self.pieces = self.pieces[max(_piece_with(self.pieces, slot), 0) :]


def _piece_with(pieces: list[Piece], slot: int) -> int:
    return bisect.bisect_right(pieces, slot, key=lambda piece: piece.first_slot[0]) - 1


def even_edges(slots: int, parts: int) -> Counts:
    """Where each `share` of the slots begins, and where the last ends."""
    return np.arange(parts + 1, dtype=np.int64) * slots // parts


def routes(first_slot: NDArray[np.int64], filled: range, edges: Counts) -> Counts:
    """How many of these parents, which fill the slots `filled`, each rank needs for its own between the `edges`."""
    low, high = np.maximum(edges[:-1], filled.start), np.minimum(edges[1:], filled.stop)
    return np.where(low < high, np.searchsorted(first_slot, high) - np.searchsorted(first_slot, low, "right") + 1, 0)


def exchange(ranks: Ranks, parents: Parents, filled: range, edges: Counts) -> Parents:
    """From the parents that fill some slots to those of this rank's own, which lie between two of the `edges`.

    A parent travels once to each other rank that needs it. Most stay, and are not even copied.
    """
    if ranks.size == 1:
        return parents

    def needed_by(rank: int) -> list[Piece]:
        pieces = parents.of_slots(range(max(edges[rank], filled.start), min(edges[rank + 1], filled.stop)))
        if pieces and pieces[0].first_slot[0] < filled.start:  # its earlier slots come from another rank
            pieces[0] = pieces[0]._replace(first_slot=np.maximum(pieces[0].first_slot, filled.start))
        return pieces

    sending = routes(parents.first_slot, filled, edges)
    ranks.traffic.rows_kept_bytes += int(sending[ranks.rank]) * (4 * parents.row_words + 8)
    sending[ranks.rank] = 0
    leaving = parents.joined(list(itertools.chain(*map(needed_by, np.flatnonzero(sending).tolist()))))
    receiving, most_rows = ranks.alltoall_counts(sending), int(np.diff(edges).max()) + 1
    rows, first_slot = (ranks.alltoall_rows(part, sending, receiving, most_rows) for part in leaving)
    lower = int(receiving[: ranks.rank].sum())
    before, after = Piece(rows[:lower], first_slot[:lower]), Piece(rows[lower:], first_slot[lower:])
    return Parents(parents.row_words, [before, *needed_by(ranks.rank), after])
