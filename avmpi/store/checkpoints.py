"""One segment's checkpoints: the state that the filter resumes from, each beat's candidates, and the result.

A beat's candidates are the weighted particles that the smoother later samples from. The parents are the distinct
particles that survived the last resampling, and a slot is a particle's index over all ranks.

A shared file system is slow to create and sync many files, so only as many ranks write as the amount of data needs. The
leader then replaces `filter.h5`, which lists their files: a file is valid only once it is listed there. Any number of
ranks can read the files back.
"""

import math
import shutil
from collections.abc import Iterator
from concurrent.futures import Future, wait
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.parents import Parents, Piece, evenly, exchange
from avmpi.cluster.ranks import Ranks, share
from avmpi.cluster.threads import Threads
from avmpi.inference.particle.assembly import SegmentResult
from avmpi.inference.particle.dynamics import Rows
from avmpi.inference.particle.segment_filter import FilterHistory, SegmentFilter
from avmpi.inference.particle.smoother import CHUNK_CANDIDATES, in_chunks
from avmpi.inference.summaries import Smoothed
from avmpi.model.particles import ROW_WORDS
from avmpi.store.files import make_folder, remove_folder
from avmpi.store.sealed import Table, is_whole, open_arrays, read_arrays, write_arrays

_MOST_OPEN_FILES = 64  # well under the usual limit of 1,024 for a process
FILE_BYTES = 2**26  # about the most that one rank gathers and writes: larger files are fewer, but take more memory
_RANKS_TO_A_FILE = 32  # the most ranks whose full buffers of candidates make up one file


def _build(kind: Any, arrays: dict[str, Any]) -> Any:
    """Make the dataclass `kind` from the stored arrays that have its fields' names."""
    values = {field.name: arrays[field.name] for field in fields(kind)}
    if "status" in values:
        values["status"] = values["status"].astype("<U7")  # stored only as wide as its longest word
    return kind(**values)


def result_path(root: Path, segment: int, trajectories: int) -> Path:
    return root / f"result-{segment:05}-of-{trajectories}-trajectories.h5"


def write_result(path: Path, result: SegmentResult) -> None:
    write_arrays(path, vars(result.history) | vars(result.smoothed) | {"failure": result.failure})


def read_result(path: Path) -> SegmentResult | None:
    """Return a segment's result, or None if its file is missing or damaged."""
    if (arrays := read_arrays(path)) is None:
        return None
    return SegmentResult(_build(FilterHistory, arrays), _build(Smoothed, arrays), arrays["failure"])


def discard_segments(root: Path) -> None:
    """Remove every segment that is saved here, finished or not."""
    for path in root.glob("result-*.h5"):
        path.unlink()
    for folder in root.glob("segment-*"):
        shutil.rmtree(folder)


class Checkpoints:
    """The saved state of one segment. The methods that read or write are collective over its ranks."""

    def __init__(self, root: Path, segment: int, ranks: Ranks, threads: Threads | None = None) -> None:
        self.folder, self.ranks = root / f"segment-{segment:05}", ranks
        self._threads = threads or Threads(1)
        self._writing: Future[None] | None = None
        self._pending_bytes = 0
        self._pending: dict[int, Rows] = {}
        # A batch is the beats that one `flush` wrote, and its key is its first beat. Its table has a row for each
        # beat: the beat's number, and then the count of candidates in each writer's file.
        self._batches: dict[int, NDArray[np.int64]] = {}
        self._open: dict[Path, h5py.Dataset] = {}

    def _candidates_path(self, batch: int, writer: int) -> Path:
        counts = self._batches[batch]
        return self.folder / f"beats-{batch:07}-{counts[-1, 0]:07}-rank-{writer}-of-{counts.shape[1] - 1}.h5"

    def _parents_path(self, next_beat: int, writer: int, writers: int) -> Path:
        return self.folder / f"parents-{next_beat:07}-rank-{writer}-of-{writers}.h5"

    def add(self, beat: int, candidates: Rows) -> None:
        """Keep this rank's candidates for a beat in memory, until the next `flush`."""
        self._pending[beat] = candidates
        self._pending_bytes += candidates.nbytes

    @property
    def is_full(self) -> bool:
        """Whether this rank holds so many candidates in memory that it needs a `flush`."""
        return self._pending_bytes > FILE_BYTES / min(self.ranks.size, _RANKS_TO_A_FILE)

    def _writers(self, total_bytes: int) -> NDArray[np.int64]:
        """Return the ranks that should write this much data, evenly spread over all ranks."""
        count = min(max(math.ceil(total_bytes / FILE_BYTES), 1), self.ranks.size)
        return np.arange(count) * self.ranks.size // count

    def flush(self) -> None:
        """Begin to write the candidates that are in memory. Their files are valid from the next `save_filter`.

        One thread writes, and waits for the disk, while the others go on with the filter.
        """
        if not self._pending:
            return
        self._finish_writing()
        ranks, beats, parts = self.ranks, list(self._pending), list(self._pending.values())
        counts = np.array(ranks.allgather([len(part) for part in parts]))  # by rank and beat
        writers = self._writers(int(counts.sum()) * parts[0].shape[1] * parts[0].itemsize)
        writer_of = np.searchsorted(writers, np.arange(ranks.size), side="right") - 1
        writer, written = int(writer_of[ranks.rank]), np.add.reduceat(counts, writers)
        if len(writers) < ranks.size:
            parts = _gathered(ranks, parts, counts, writers[writer_of])
        self._batches[beats[0]] = np.array([beats, *written]).T
        self._pending, self._pending_bytes = {}, 0
        path = self._candidates_path(beats[0], writer)
        arrays = {"beat": beats, "count": written[writer], "candidates": Table(parts, sum(map(len, parts)))}
        self._writing = self._threads.start(lambda: write_arrays(path, arrays) if ranks.rank in writers else None)

    def _finish_writing(self) -> None:
        """Wait until the last `flush` is on disk. If it failed on any rank, raise its error on all."""
        writing, self._writing = self._writing, None
        if writing is not None:
            self.ranks.on_each(writing.result)

    def _save_parents(self, running: SegmentFilter) -> int:
        """Write the filter's parents, and return the number of files."""
        ranks, particles = self.ranks, running.particles
        own_bytes = 4 * particles.parents.row_words * len(particles.parents)  # a word has 32 bits
        [total_bytes] = ranks.allreduce_sum(own_bytes)
        writers = self._writers(total_bytes)
        writers_before = np.searchsorted(writers, np.arange(ranks.size + 1))
        by_rank, by_writer = evenly(particles.slots, ranks.size), evenly(particles.slots, len(writers))
        parents = exchange(ranks, particles.parents, by_rank, lambda rank: by_writer(int(writers_before[rank])))
        path = self._parents_path(running.history.next_beat, writers_before[ranks.rank], len(writers))
        rows = (piece.widened(ROW_WORDS).rows for piece in parents.pieces or [parents.joined([])])
        arrays = {"first_slot": parents.first_slot, "rows": Table(rows, len(parents))}
        ranks.on_each(lambda: write_arrays(path, arrays) if ranks.rank in writers else None)
        return len(writers)

    def save_filter(self, running: SegmentFilter) -> None:
        """Save all that the filter needs to resume at its next beat."""
        self.flush()
        self._finish_writing()
        history, ranks = running.history, self.ranks
        goes_on = history.next_beat < running.run.stop and history.parents_beat >= 0
        writers = self._save_parents(running) if goes_on else 0

        def commit() -> None:
            batches = {f"batch-{first}": counts for first, counts in self._batches.items()}
            write_arrays(self.folder / "filter.h5", vars(history) | batches | {"parent_writers": writers})
            for old in self.folder.glob("parents-*"):
                is_current = writers > 0 and old.match(f"parents-{history.next_beat:07}-*-of-{writers}.h5")
                if not is_current:
                    old.unlink()

        ranks.on_leader(commit)

    def restore_filter(self, running: SegmentFilter) -> None:
        """Put the filter in its saved state. If a file is damaged, clear the segment so that it starts again."""
        ranks, manifest = self.ranks, self.folder / "filter.h5"
        saved = ranks.on_leader(lambda: read_arrays(manifest))
        if saved is not None:
            self._batches = {
                int(name.removeprefix("batch-")): counts for name, counts in saved.items() if name.startswith("batch-")
            }
            writers = saved["parent_writers"]
            parents = [self._parents_path(saved["next_beat"], writer, writers) for writer in range(writers)]
            files = parents + [
                self._candidates_path(batch, writer)
                for batch, counts in sorted(self._batches.items())
                for writer in range(counts.shape[1] - 1)
            ]
            own_share_is_whole = all(is_whole(path) for path in files[ranks.rank :: ranks.size])
            if all(ranks.allgather(own_share_is_whole)):
                running.history = _build(FilterHistory, saved)
                if writers and (own := running.particles.own_slots):
                    pieces = _read_parents(parents, own, running.particles.slots)
                    running.particles.parents = Parents(ROW_WORDS, pieces)
                ranks.on_leader(lambda: self._remove_all_but({manifest, self.folder / "smoother.h5", *files}))
                return
        self.remove()
        ranks.on_leader(lambda: make_folder(self.folder))

    def _remove_all_but(self, named: set[Path]) -> None:
        for path in set(self.folder.iterdir()) - named:
            path.unlink()

    def candidates(self, beat: int) -> Iterator[Rows]:
        """Yield a beat's candidates in order, a chunk at a time, on every rank.

        Each file is read by one rank, which sends its rows to the others. Several ranks must `flush` before this.
        """
        if beat in self._pending:
            assert self.ranks.size == 1
            yield from in_chunks(self._pending[beat])
            return
        self._finish_writing()
        batch = max(first for first in self._batches if first <= beat)
        counts = self._batches[batch][:, 1:]
        row = int(np.searchsorted(self._batches[batch][:, 0], beat))
        writers = counts.shape[1]
        own_files = share(writers, self.ranks.rank, self.ranks.size)
        # Where each file's candidates, and each reading rank's, begin among all those of the beat.
        edges = np.concatenate([[0], np.cumsum(counts[row])])
        reader_edges = edges[np.arange(self.ranks.size + 1) * writers // self.ranks.size]
        columns = self._dataset(batch, min(own_files.start, writers - 1)).shape[1]
        for first in range(0, edges[-1], CHUNK_CANDIDATES):
            parts, cuts = [np.empty((0, columns), np.float32)], np.clip(edges, first, first + CHUNK_CANDIDATES)
            for writer in own_files:
                if cuts[writer] < cuts[writer + 1]:
                    shift = counts[:row, writer].sum() - edges[writer]
                    parts.append(self._dataset(batch, writer)[cuts[writer] + shift : cuts[writer + 1] + shift])
            read = np.diff(np.clip(reader_edges, first, first + CHUNK_CANDIDATES))
            own_rows = parts[1] if len(parts) == 2 else np.concatenate(parts)  # one part needs no copy
            yield self.ranks.gather_rows(own_rows, read, everywhere=True)

    def _dataset(self, batch: int, writer: int) -> h5py.Dataset:
        path = self._candidates_path(batch, writer)
        if path not in self._open:
            if len(self._open) >= _MOST_OPEN_FILES:
                self.close()
            self._open[path] = open_arrays(path)["candidates"]
        return self._open[path]

    def close(self) -> None:
        """Close the files that were read, and let a write end, so that none outlasts the folder's lock."""
        if self._writing is not None:
            wait([self._writing])
        while self._open:
            _, dataset = self._open.popitem()
            dataset.file.close()

    def save_smoother(self, beat: int, samples: Rows, smoothed: Smoothed) -> None:
        """Save the smoother's state: the leader's samples at `beat`, which it smoothed last, and its results."""
        arrays = vars(smoothed) | {"beat": beat, "samples": samples}
        self.ranks.on_leader(lambda: write_arrays(self.folder / "smoother.h5", arrays))

    def restore_smoother(self, trajectories: int) -> tuple[int, Rows, Smoothed] | None:
        """Return what `save_smoother` saved, or None if there is none with this many trajectories."""
        saved = self.ranks.on_leader(lambda: read_arrays(self.folder / "smoother.h5"))
        if saved is None or len(saved["samples"]) != trajectories:
            return None
        return saved["beat"], saved["samples"], _build(Smoothed, saved)

    def remove(self) -> None:
        self._batches = {}
        self.ranks.on_leader(lambda: remove_folder(self.folder))


def _gathered(ranks: Ranks, parts: list[Rows], counts: NDArray[np.int64], target_of: NDArray[np.int64]) -> list[Rows]:
    """Send this rank's candidates, one part for each beat, to the rank that writes them.

    `counts` is by rank and beat, and `target_of` names each rank's writer. A writer gets its parts ordered by beat, and
    then by rank.
    """
    totals, is_sender = counts.sum(axis=1), target_of == ranks.rank
    sending = np.where(np.arange(ranks.size) == target_of[ranks.rank], totals[ranks.rank], 0)
    arrived = ranks.alltoall_rows(np.concatenate(parts), sending, totals * is_sender, int(totals.max()))
    by_rank = np.split(arrived, np.cumsum(counts[is_sender])[:-1])
    return [part for beat in range(len(parts)) for part in by_rank[beat :: len(parts)]]


def _read_parents(paths: list[Path], slots: range, all_slots: int) -> list[Piece]:
    """Read the parents of these slots. The files divide `all_slots` evenly, whatever the ranks are now."""
    parts = []
    for writer, path in enumerate(paths):
        theirs = share(all_slots, writer, len(paths))
        low, high = max(theirs.start, slots.start), min(theirs.stop, slots.stop)
        if low < high:
            with open_arrays(path) as file:
                first_slot = file["first_slot"][:]
                first_row = np.searchsorted(first_slot, low, side="right") - 1
                rows = slice(first_row, np.searchsorted(first_slot, high))
                parts.append(Piece(file["rows"][rows], np.maximum(first_slot[rows], low)))
    return parts
