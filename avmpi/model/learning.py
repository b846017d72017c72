"""`drift = "auto"`: dynamics that learn the patient.

The patient's node lies close to one centre of a library, and now and then changes to another. Which one is learned
from the RR intervals by a hidden Markov model over the library, which is cheap enough to remember hundreds of beats.
Particles take their centres from that belief, as it stood before the beat, so the evidence stays a prediction.
"""

import threading

import numpy as np
from numpy.typing import NDArray

from avmpi.model.centres import Library, rhythm_bins
from avmpi.model.drift import draw_theta
from avmpi.model.dynamics import GaussianTransition, Move, Proposed, Rows
from avmpi.model.parameters import LOWER, PARAMETER_COUNT, SIGMA_ROOT, UPPER
from avmpi.model.particle_step import Batch
from avmpi.model.streams import Purpose, particle_uniforms, stream, uniforms

CHANGE_CHANCE = 0.003  # that the patient's centre changes at a beat
RENEWED_SHARE = 0.3  # of the particles take a centre from the belief at each beat; the rest keep their parent's
SCOUT_SHARE = 0.03  # of those take any centre at all, so that a sudden change finds particles waiting
EXCURSION = 0.03  # theta lies around its centre by this multiple of the paper's covariance
MEMORY_BEATS = 300  # a segment also learns from this many beats on each side

_BLOCK_BEATS = 32


class Belief:
    """The chance of each centre at each beat, given the intervals before it.

    Only every 32nd beat's is kept, and those of one block, because the rest are quickly made again.
    """

    def __init__(self, library: Library, rr_ms: NDArray[np.float64], first: int) -> None:
        """`rr_ms` is NaN for a beat that says nothing of the node."""
        self._fit, self._rr_ms, self._first = library.fit, rr_ms, first
        self.floor = np.float32(CHANGE_CHANCE / len(library.parents))
        self._starts = [np.full(len(library.parents), 1 / len(library.parents), np.float32)]
        self._block_number, self._block = -1, self._starts[:1]

    def before(self, beat: int) -> NDArray[np.float32]:
        number, place = divmod(beat - self._first, _BLOCK_BEATS)
        while self._block_number != number:
            self._block_number = min(number, len(self._starts) - 1)
            first, self._block = self._first + self._block_number * _BLOCK_BEATS, [self._starts[self._block_number]]
            for seen in range(first, first + _BLOCK_BEATS):
                self._block.append(self._after(self._block[-1], seen))
            self._starts[self._block_number + 1 : self._block_number + 2] = self._block[-1:]
        return self._block[place]

    def _after(self, chance: NDArray[np.float32], beat: int) -> NDArray[np.float32]:
        if beat < len(self._rr_ms) and self._rr_ms[beat] > 0:
            for row in rhythm_bins(self._rr_ms[beat], self._rr_ms[beat - 1] if beat else np.nan):
                chance = chance * self._fit[row] if row >= 0 else chance
        return chance * np.float32((1 - CHANGE_CHANCE) / chance.sum()) + self.floor


def _draw(cumulative: NDArray[np.float64], uniform: NDArray[np.floating]) -> NDArray[np.intp]:
    return np.searchsorted(cumulative[:-1], uniform.astype(np.float64) * cumulative[-1], side="right")


class Learning(GaussianTransition):
    """For the beats `run`. A particle's further column is the number of its centre.

    A trajectory picks among a beat's candidates by the paper's own kernel, around the trajectory's centre.
    """

    columns: int = PARAMETER_COUNT + 1

    def __init__(self, seed: int, library: Library, rr_ms: NDArray[np.float64], run: range) -> None:
        super().__init__(SIGMA_ROOT, (LOWER + UPPER) / 2)
        self.seed, self.library, self.run = seed, library, run
        self._belief = Belief(library, rr_ms, max(run.start - MEMORY_BEATS, 0))
        self._horizon = min(run.stop + MEMORY_BEATS, len(rr_ms))
        self._lock, self._offered = threading.Lock(), (-1, np.empty(0))
        self._paths: tuple[range, NDArray[np.int32]] | None = None

    def _offer(self, beat: int) -> NDArray[np.float64]:
        """The cumulative chance of the centres for a renewed particle."""
        with self._lock:
            if self._offered[0] != beat:
                scouts = np.float32(SCOUT_SHARE / (1 - SCOUT_SHARE) / len(self.library.parents))
                self._offered = beat, np.cumsum(self._belief.before(beat) + scouts, dtype=np.float64)
            return self._offered[1]

    def propose(self, move: Move, batch: Batch, memo: NDArray[np.int32]) -> Proposed:
        """A renewed particle also takes its centre's own network: its parent's would not suit it."""
        count, centres = len(batch.indices), self.library.parents
        renew_uniform, centre_uniform, *_ = particle_uniforms(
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
        taken = centres.take(centre[renewed], axis=0)
        parents[renewed, :PARAMETER_COUNT], parents[renewed, self.columns :] = np.hsplit(taken, [PARAMETER_COUNT])
        key = stream(self.seed, Purpose.DRIFT, move.beat)
        theta = draw_theta(key, batch.indices, memo, centres.view(np.float32), centre, EXCURSION)
        return Proposed(
            theta, centre[:, None].astype(np.float32), Batch(batch.indices, np.arange(count, dtype=np.int32), parents)
        )

    def targets(self, beat: int, later: Rows | None, trajectories: range) -> Rows:
        """Each trajectory's centre. Those are drawn backwards through the belief, so they have seen later beats too."""
        if self._paths is None or self._paths[0] != trajectories:
            self._paths = trajectories, self._draw_paths(trajectories)
        return self.library.parents[self._paths[1][beat - self.run.start], :PARAMETER_COUNT].view(np.float32)

    def _draw_paths(self, trajectories: range) -> NDArray[np.int32]:
        paths, centre = np.empty((len(self.run), len(trajectories)), np.int32), np.zeros(len(trajectories), np.int32)
        for beat in range(self._horizon - 1, self.run.start - 1, -1):
            key, chance = stream(self.seed, Purpose.CENTRE_PATHS, beat), self._belief.before(beat + 1)
            change_uniform, centre_uniform = uniforms(key, trajectories.start, len(trajectories), 0).T
            changes = (change_uniform * chance[centre] < self._belief.floor) | (beat == self._horizon - 1)
            if changes.any():
                centre[changes] = _draw(
                    np.cumsum(chance - self._belief.floor, dtype=np.float64), centre_uniform[changes]
                )
            if beat in self.run:
                paths[beat - self.run.start] = centre
        return paths
