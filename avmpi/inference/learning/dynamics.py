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
from avmpi.model.particles import Batch
from avmpi.model.purposes import Purpose
from avmpi.observations import Observations
from avmpi.simd.streams import particle_uniforms, stream

RENEWED_SHARE = 0.5  # of the particles take a centre from the belief at each beat; the rest keep their parent's
EXCURSION = 0.02  # theta lies around its centre by this multiple of the paper's covariance


def _draw(cumulative: NDArray[np.float64], uniform: NDArray[np.floating]) -> NDArray[np.intp]:
    return np.searchsorted(cumulative[:-1], uniform.astype(np.float64) * cumulative[-1], side="right")


class Learning:
    """For the beats `run`. A particle's further column is the number of its centre."""

    columns: int = PARAMETER_COUNT + 1

    def __init__(self, seed: int, library: Library, observations: Observations, coupling_ms: float, run: range) -> None:
        self.seed, self.library, self.run = seed, library, run
        self._belief = Belief(library, observations, coupling_ms, run.start)
        self._lock, self._offered = threading.Lock(), (-1, np.empty(0))
        windows, self._quantiles_ms = infer_beats(observations, coupling_ms, run)
        self._errors = ErrorPaths(seed, windows, observations.time_ms)

    def _offer(self, beat: int) -> NDArray[np.float64]:
        """The cumulative chance of the centres for a renewed particle."""
        with self._lock:
            if self._offered[0] != beat:
                self._offered = beat, np.cumsum(self._belief.before(beat), dtype=np.float64)
            return self._offered[1]

    def propose(self, move: Move, batch: Batch, tries: NDArray[np.int32]) -> Proposed:
        """A renewed particle also takes its centre's own network: its parent's would not suit it."""
        count, centres = len(batch.indices), self.library.parents
        renew_uniform, centre_uniform, state_uniform, _ = particle_uniforms(
            stream(self.seed, Purpose.CENTRES, move.beat), batch.indices
        )
        renewed = np.flatnonzero(renew_uniform < (1 - (1 - RENEWED_SHARE) ** move.beats if move.beats else 1))
        parents = (
            batch.parents.take(batch.parent_of, axis=0)
            if move.beats
            else np.zeros((count, batch.parents.shape[1]), np.int32)
        )
        centre = parents[:, PARAMETER_COUNT].view(np.float32).astype(np.int32)
        centre[renewed] = _draw(self._offer(move.beat), centre_uniform[renewed])
        taken = centres[centre[renewed], (state_uniform[renewed] * STATES).astype(np.intp)]
        parents[renewed, :PARAMETER_COUNT], parents[renewed, self.columns :] = np.hsplit(taken, [PARAMETER_COUNT])
        key, rows = stream(self.seed, Purpose.DRIFT, move.beat), centres.reshape(-1, centres.shape[2]).view(np.float32)
        theta = draw_theta(key, batch.indices, tries, rows, centre * np.int32(STATES), EXCURSION)
        return Proposed(
            theta, centre[:, None].astype(np.float32), Batch(batch.indices, np.arange(count, dtype=np.int32), parents)
        )

    def targets(self, beat: int, later: Rows | None, trajectories: range) -> Rows:
        return self._errors.places(beat, trajectories)

    def chooser(self, beat: int, candidates: Rows, weight: NDArray[np.float32]) -> Chooser:
        phi = np.ascontiguousarray(candidates[:, self.columns : self.columns + len(PROPERTIES)])
        bins = raking.bins_of(phi, self._quantiles_ms[beat - self.run.start])
        raked, log_total = raking.raked(bins, weight), np.log(weight.sum(dtype=np.float64))
        return lambda places, uniforms: (raking.pick(bins, raked, places, uniforms), np.full(len(places), log_total))
