"""Store a rank's resampled particles (parents), and send them to the ranks that compute their children.

A slot is one draw of resampling, so a particle that was drawn three times fills three slots but is stored once.

Parents are most of a filter's memory, so they stay in the pieces in which they were made. A piece may omit trailing
columns that only repeat the last column that it keeps.
"""

import bisect
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.ranks import Ranks, share

FirstSlot = Callable[[int], int]
"""Gives a rank's first slot. For the count of ranks, it gives the count of slots."""


class Piece(NamedTuple):
    """Distinct parents. Each fills the slots from its `first_slot` to the next one's."""

    rows: NDArray[np.int32]
    first_slot: NDArray[np.int64]

    def widened(self, row_words: int) -> "Piece":
        """Return these parents with rows of this length, restoring the columns that were left off."""
        kept_words = self.rows.shape[1]
        if kept_words == row_words:
            return self
        return self._replace(rows=self.rows.take(np.minimum(np.arange(row_words), kept_words - 1), axis=1))

    def parent_of(self, particles: range, copies: int) -> NDArray[np.int32]:
        """Return the row of each particle's parent. The piece must hold exactly the parents of these particles."""
        is_first_child = np.zeros(len(particles), np.int32)
        is_first_child[self.first_slot[1:] * copies - particles.start] = 1
        return np.cumsum(is_first_child, dtype=np.int32)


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
        """Return views of the parents that fill any of these slots."""
        if not slots:
            return []
        pieces = self.pieces  # another thread may release some meanwhile
        found = []
        first, last = (max(_piece_with(pieces, slot), 0) for slot in (slots.start, slots.stop - 1))
        for rows, first_slot in pieces[first : last + 1]:
            low, high = first_slot.searchsorted((slots.start, slots.stop - 1), side="right").tolist()
            found.append(Piece(rows[max(low - 1, 0) : high], first_slot[max(low - 1, 0) : high]))
        return found

    def joined(self, pieces: list[Piece]) -> Piece:
        """Concatenate pieces into one, whose rows are as long as the longest of theirs."""
        if not pieces:
            return Piece(np.empty((0, self.row_words), np.int32), np.empty(0, np.int64))
        if len(pieces) == 1:
            return pieces[0]
        words = max(piece.rows.shape[1] for piece in pieces)
        return Piece(*map(np.concatenate, zip(*(piece.widened(words) for piece in pieces), strict=True)))

    def release_before(self, slot: int) -> None:
        """Free the pieces that fill only slots before this one."""
        pieces = self.pieces  # another thread may release some meanwhile
        self.pieces = pieces[max(_piece_with(pieces, slot), 0) :]


def _piece_with(pieces: list[Piece], slot: int) -> int:
    """Return the index of the piece that fills this slot, or -1 if the slot precedes them all."""
    return bisect.bisect_right(pieces, slot, key=lambda piece: piece.first_slot[0]) - 1


def evenly(slots: int, parts: int) -> FirstSlot:
    """Return the layout that gives each of `parts` ranks an even share of the slots."""
    return lambda rank: share(slots, rank, parts).start


def ranks_with(slots: range, first_slot_of: FirstSlot, ranks: int) -> dict[int, range]:
    """Return the ranks that have any of these slots, each with those that it has."""
    first, last = (
        bisect.bisect_right(range(ranks), slot, key=first_slot_of) - 1 for slot in (slots.start, slots.stop - 1)
    )
    shared = {
        rank: range(max(first_slot_of(rank), slots.start), min(first_slot_of(rank + 1), slots.stop))
        for rank in range(first, last + 1 if slots else first)
    }
    return {rank: own for rank, own in shared.items() if own}


def exchange(ranks: Ranks, parents: Parents, filled_from: FirstSlot, wanted_from: FirstSlot) -> Parents:
    """Send the parents that this rank resampled to the ranks that need them, and return those that it needs.

    A parent travels once to each other rank that needs it. Most stay, and are not even copied. Slots are in the order
    of ranks on both sides, so each rank knows its few partners without asking.
    """
    if ranks.size == 1:
        return parents
    rank = ranks.rank
    filled, wanted = (range(first_of(rank), first_of(rank + 1)) for first_of in (filled_from, wanted_from))

    def pieces_for(slots: range) -> list[Piece]:
        pieces = parents.of_slots(slots)
        if pieces and pieces[0].first_slot[0] < filled.start:  # its earlier slots come from another rank
            pieces[0] = pieces[0]._replace(first_slot=np.maximum(pieces[0].first_slot, filled.start))
        return pieces

    receivers = ranks_with(filled, wanted_from, ranks.size)
    kept = pieces_for(receivers.pop(rank, range(0)))
    ranks.traffic.rows_kept_bytes += sum(len(piece.rows) for piece in kept) * (4 * parents.row_words + 8)
    leaving = {
        other: parents.joined(pieces_for(slots)).widened(parents.row_words) for other, slots in receivers.items()
    }
    senders = [other for other in ranks_with(wanted, filled_from, ranks.size) if other != rank]
    arrived = ranks.pass_tables(leaving, senders, like=parents.joined([]))
    by_rank = {other: [Piece(*tables)] for other, tables in arrived.items()} | {rank: kept}
    return Parents(parents.row_words, [piece for other in sorted(by_rank) for piece in by_rank[other]])
