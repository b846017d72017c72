"""`drift = "auto"`: dynamics that learn the patient.

Going forwards, the node lies close to one centre of a library, and now and then changes to another. Particles take
their centres from a belief that has seen only earlier beats, so the evidence stays a prediction. Going backwards, each
beat's candidates are raked to its window's posterior, which has seen the beats on both sides.
"""

import threading

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import PROPERTIES
from avmpi.inference.dynamics import Chooser, Move, Proposed, Rows
from avmpi.inference.learning import raking
from avmpi.inference.learning.belief import Belief
from avmpi.inference.learning.centres import STATES, Library
from avmpi.inference.learning.error_paths import ErrorPaths
from avmpi.inference.learning.windows import infer_beats
from avmpi.model.kernels.drift import draw_theta
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particles import STATE_WORDS, Batch, check_places
from avmpi.model.purposes import Purpose
from avmpi.observations import Observations
from avmpi.simd.compiling import kernel
from avmpi.simd.streams import particle_uniforms, stream

RENEWED_SHARE = 0.5  # of the particles take a centre from the belief at each beat; the rest keep their parent's
TIMED_EFFORT = 4  # where the atrial timing has narrowed the delays, few candidates lie within them
EXCURSION = 0.02  # theta lies around its centre by this multiple of the paper's covariance


@kernel
def _renew(
    uniforms: NDArray[np.float32],
    share: float,
    cumulative: NDArray[np.float64],
    states: NDArray[np.int32],
    parents: NDArray[np.int32],
    parent_of: NDArray[np.int32],
    rows: NDArray[np.int32],
    centres: NDArray[np.int32],
) -> None:
    """Fill in each particle's centre. Its row of `rows` becomes its parent, or one of its new centre's `states`."""
    for place in range(len(rows)):
        if uniforms[0, place] >= share:
            centres[place] = -1
            continue
        point, centre, left = uniforms[1, place] * cumulative[-1], 0, len(cumulative)
        while left > 1:  # without a branch, which would be mispredicted half of the time
            centre += left // 2 * (cumulative[centre + left // 2 - 1] <= point)
            left -= left // 2
        centres[place] = centre
    for place in range(len(rows)):
        if centres[place] < 0:
            row = parents[parent_of[place]]
            centres[place] = np.int32(row[PARAMETER_COUNT]).view(np.float32)
        else:
            row = states[centres[place], int(uniforms[2, place] * STATES)]
        for word in range(PARAMETER_COUNT):
            rows[place, word] = row[word]
        network, own = row[-STATE_WORDS:], rows[place, -STATE_WORDS:]
        for word in range(STATE_WORDS):
            own[word] = network[word]


class Learning:
    """For the beats `run`. A particle's further column is the number of its centre."""

    columns: int = PARAMETER_COUNT + 1

    def __init__(self, seed: int, library: Library, observations: Observations, coupling_ms: float, run: range) -> None:
        self.seed, self.library, self.run = seed, library, run
        self._belief = Belief(library, observations, coupling_ms, run.start)
        self._lock, self._offered = threading.Lock(), (-1, np.empty(0))
        windows, self._quantiles_ms = infer_beats(observations, coupling_ms, run)
        self._errors = ErrorPaths(seed, windows, observations.time_ms)
        self._timed = windows.timed[windows.window] & (windows.window >= 0)

    def effort(self, beat: int) -> int:
        return TIMED_EFFORT if self._timed[beat] else 1

    def _offer(self, beat: int) -> NDArray[np.float64]:
        """The cumulative chance of the centres for a renewed particle."""
        with self._lock:
            if self._offered[0] != beat:
                self._offered = beat, np.cumsum(self._belief.before(beat), dtype=np.float64)
            return self._offered[1]

    def propose(self, move: Move, batch: Batch, tries: NDArray[np.int32]) -> Proposed:
        """A renewed particle also takes its centre's own network: its parent's would not suit it."""
        count, states = len(batch.indices), self.library.parents
        uniforms = particle_uniforms(stream(self.seed, Purpose.CENTRES, move.beat), batch.indices)
        if share_kept := (1 - RENEWED_SHARE) ** move.beats if move.beats else 0.0:
            check_places(batch.parent_of, count, len(batch.parents))
        rows = np.empty((count, self.columns + STATE_WORDS), np.int32)
        offered, centre, uniforms = self._offer(move.beat), np.empty(count, np.int32), np.ascontiguousarray(uniforms)
        _renew(uniforms, 1 - share_kept, offered, states, batch.parents, batch.parent_of, rows, centre)
        key = stream(self.seed, Purpose.DRIFT, move.beat)
        theta = draw_theta(key, batch.indices, tries, self.library.theta, centre, EXCURSION)
        own = Batch(batch.indices, np.arange(count, dtype=np.int32), rows)
        return Proposed(theta, centre[:, None].astype(np.float32), own)

    def targets(self, beat: int, later: Rows | None, trajectories: range) -> Rows:
        return self._errors.places(beat, trajectories)

    def chooser(self, beat: int, candidates: Rows, weight: NDArray[np.float32]) -> Chooser:
        phi = np.ascontiguousarray(candidates[:, self.columns : self.columns + len(PROPERTIES)])
        bins = raking.bins_of(phi, self._quantiles_ms[beat - self.run.start])
        raked, log_total = raking.raked(bins, weight), np.log(weight.sum(dtype=np.float64))
        return lambda places, uniforms: (raking.pick(bins, raked, places, uniforms), np.full(len(places), log_total))
