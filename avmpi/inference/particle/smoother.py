"""One step of backward sampling. Ranks divide the trajectories, and each sees all candidates, a chunk at a time."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.cluster.threads import Threads
from avmpi.inference.particle.dynamics import Chooser, GaussianTransition, Rows
from avmpi.model.purposes import Purpose
from avmpi.simd.streams import stream, uniforms

CHUNK_CANDIDATES = 65_536  # It is part of every seed's result, so it may not depend on the layout.
_TRAJECTORIES_AT_A_TIME = (1000, 8192)  # the fewest and the most in one task of a thread


def in_chunks(candidates: Rows) -> list[Rows]:
    """Split the candidates into chunks of CHUNK_CANDIDATES."""
    return [candidates[first : first + CHUNK_CANDIDATES] for first in range(0, len(candidates), CHUNK_CANDIDATES)]


class Chunk(NamedTuple):
    """Candidates, with their weight as a last column, and the function that picks among them."""

    rows: Rows
    choose: Chooser


def prepared(rows: Rows, transition: GaussianTransition | None) -> Chunk:
    """Prepare candidates for sampling. `transition` leads to the next beat, and is None at a break."""
    weight = np.ascontiguousarray(rows[:, -1])
    return Chunk(rows, _by_weight(weight) if transition is None else transition.chooser(rows, weight))


def sample_backward(
    beat: int, chunks: Iterable[Chunk], later: Rows | None, trajectories: range, seed: int, threads: Threads
) -> Rows:
    """Draw these trajectories' samples at `beat`, given their samples `later` at the next. A break ignores those.

    `chunks` are the beat's candidates in order, CHUNK_CANDIDATES at a time. A trajectory draws one from each chunk, and
    keeps it with that chunk's share of the chance seen so far.
    """
    count, key = len(trajectories), stream(seed, Purpose.SMOOTHING, beat)
    targets = np.empty((count, 0), np.float32) if later is None else later
    log_seen, pieces = np.empty(count), threads.slices(count, *_TRAJECTORIES_AT_A_TIME)

    def draw_from(chunk: Chunk, number: int, piece: slice) -> None:
        own = trajectories[piece]
        pick_uniform, keep_uniform = uniforms(key, own.start, len(own), number).T.copy()
        picks, log_chunk = chunk.choose(targets[piece], pick_uniform)
        if number == 0:
            chosen[piece], log_seen[piece] = chunk.rows.take(picks, axis=0)[:, :-1], log_chunk
            return
        log_seen[piece] = np.logaddexp(log_seen[piece], log_chunk)
        kept = keep_uniform < np.exp(log_chunk - log_seen[piece])
        chosen[piece][kept] = chunk.rows[picks[kept], :-1]

    # A rank without trajectories still takes its part in reading the chunks.
    for number, chunk in enumerate(chunks):
        if number == 0:
            chosen = np.empty((count, chunk.rows.shape[1] - 1), np.float32)
        threads.map(partial(draw_from, chunk, number), pieces)
    return chosen


def _by_weight(weight: NDArray[np.float32]) -> Chooser:
    """Return a `Chooser` that picks by weight alone, for a beat before a break."""
    cumulative = np.cumsum(weight, dtype=np.float64)
    return lambda _, uniform: (
        np.searchsorted(cumulative[:-1], uniform * cumulative[-1], side="right"),
        np.full(len(uniform), np.log(cumulative[-1])),
    )
