import tracemalloc

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from avmpi.cluster.parents import Parents, Piece
from avmpi.cluster.ranks import Ranks
from avmpi.cluster.threads import Threads
from avmpi.core.settings import Settings
from avmpi.core.timing import Stopwatch
from avmpi.inference.particle.beat_proposal import node_model
from avmpi.inference.particle.particle_filter import Workers
from avmpi.inference.particle.segment_filter import SegmentFilter
from avmpi.store.checkpoints import Checkpoints
from tests.patients import observed


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=30), st.integers(1, 8), st.integers(1, 4), st.data())
def test_each_particle_finds_its_parent_however_they_are_cut(slots, pieces, copies, data):
    names, first_slot = np.arange(len(slots), dtype=np.int32)[:, None], np.cumsum(slots) - slots
    parents = Parents(1, map(Piece, np.array_split(names, pieces), np.array_split(first_slot, pieces)))
    first = data.draw(st.integers(0, sum(slots) * copies - 1))
    own = range(first, data.draw(st.integers(first + 1, sum(slots) * copies)))
    parents.release_before(first // copies)
    theirs = parents.joined(parents.of_slots(range(first // copies, -(-own.stop // copies))))
    assert np.array_equal(
        theirs.rows[theirs.parent_of(own, copies), 0], np.repeat(names, np.multiply(slots, copies))[own]
    )


def test_neither_a_step_nor_a_save_holds_the_parents_twice(tmp_path):
    model = node_model(observed(6), Settings(particles=2_000_000, candidates=100, drift=1))
    running = SegmentFilter(model, range(6), Workers(Ranks(), Threads(1), Stopwatch()))
    checkpoints, steps, most_bytes = Checkpoints(tmp_path, 0, Ranks()), iter(running), 0
    checkpoints.folder.mkdir()
    next(steps), next(steps)  # which also loads the kernels
    tracemalloc.start()
    for _ in range(3):
        next(steps)
        most_bytes = max(most_bytes, sum(piece.rows.nbytes for piece in running.particles.parents.pieces))
        checkpoints.save_filter(running)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1e7 < most_bytes < peak_bytes < 1.6 * most_bytes
