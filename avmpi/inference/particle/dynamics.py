"""The state dynamics of the particle method: theta's prior, its drift, and backward sampling under that drift.

    theta[0] ~ Uniform(LOWER, UPPER)
    theta[k] ~ N(theta[k - 1], drift * SIGMA)

Both are redrawn until theta is admissible (Karlsson et al., 2025).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.model import drift as plain_drift
from avmpi.model.cell_chain import EXACTLY, FEWEST_CANDIDATES, sort_into_cells
from avmpi.model.kernels import backward, drift
from avmpi.model.kernels.cell_chain import CellChain
from avmpi.model.parameters import LOWER, SIGMA_ROOT, UPPER
from avmpi.model.particles import Batch, Theta, as_rows
from avmpi.model.purposes import Purpose
from avmpi.simd.streams import stream

Rows = NDArray[np.float32]
Chooser = Callable[[Rows, NDArray[np.float64]], tuple[NDArray[np.int64], NDArray[np.float64]]]
"""Takes the trajectories' samples of the next beat, and a uniform for each. Returns for each a candidate's index,
and the log of all candidates' total chance, up to a constant that depends on that sample alone."""

FORGOTTEN_AFTER_BEATS = 30  # the slowest parameter of the paper's drift loses its memory in about 17


class Move(NamedTuple):
    """A transition to `beat` from parents that lie `beats` earlier. If `beats` is 0, it starts from the prior."""

    beat: int
    beats: int


class GaussianTransition:
    """Backward sampling for a drift of N(0, root @ root.T). Like the paper, it leaves out the bounds' normaliser."""

    def __init__(self, root: NDArray[np.float64], centre: NDArray[np.float64]) -> None:
        self.inverse_root = np.tril(np.linalg.inv(root)).astype(np.float32)
        self.centre = centre.astype(np.float32)

    def chooser(self, candidates: Rows, weight: NDArray[np.float32]) -> Chooser:
        """Return a function that picks among these candidates: exactly if they are few, and else by a Markov chain."""
        features = backward.whiten(candidates, weight, self.centre, self.inverse_root)
        if len(candidates) < FEWEST_CANDIDATES:
            return lambda later, uniforms: backward.choose(features, self._whitened(later), uniforms)
        rows = backward.as_feature_rows(features, len(candidates))
        chain = CellChain(sort_into_cells(backward.coordinates(rows), weight), rows)

        def choose(later: Rows, uniforms: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
            whitened = self._whitened(later)
            picks, log_totals = chain.choose(whitened, uniforms)
            if len(exact := np.flatnonzero(picks == EXACTLY)):
                picks[exact], log_totals[exact] = backward.choose(features, whitened[exact], uniforms[exact])
            return picks, log_totals

        return choose

    def _whitened(self, later: Rows) -> Rows:
        """Return the samples in the coordinates of `backward.whiten`, a row for each."""
        return backward.as_feature_rows(
            backward.whiten(later, np.ones(len(later), np.float32), self.centre, self.inverse_root), len(later)
        )


class RandomWalk(GaussianTransition):
    """The paper's dynamics: a uniform prior, and a Gaussian drift that is redrawn until admissible."""

    def __init__(self, seed: int, scale: float, first_copies: int | None, *, twin: bool = False) -> None:
        """Set up a drift whose covariance is `scale` times the paper's.

        With `first_copies`, that many particles drift from each draw of the prior, as in the ECG filter.
        """
        super().__init__(SIGMA_ROOT * scale**0.5, (LOWER + UPPER) / 2)
        self.seed, self.scale, self.first_copies = seed, scale, first_copies
        self._draw_theta = plain_drift.draw_theta if twin else drift.draw_theta

    def propose(self, move: Move, batch: Batch, tries: NDArray[np.int32], *, again: bool = False) -> Theta:
        """Draw each particle's theta, as a pure function of the move and of the particle's index and parent.

        `tries` is zero on the first pass, which leaves there how many draws each particle rejected.
        A later pass, which is made `again`, begins after those.
        """
        count = len(batch.indices)
        origins, origin_of, drifts = batch.parents.view(np.float32), batch.parent_of, move.beats
        if move.beats == 0 or move.beats * self.scale > FORGOTTEN_AFTER_BEATS:
            key = stream(self.seed, Purpose.PRIOR, move.beat)
            if self.first_copies is None:
                return self._draw_theta(key, batch.indices, tries)
            parents, inverse = np.unique(batch.indices // np.uint32(self.first_copies), return_inverse=True)
            origins = as_rows(self._draw_theta(key, parents, np.zeros(len(parents), np.int32)), len(parents))
            origin_of, drifts = inverse.astype(np.int32), 1
        # Many small drifts are taken as fewer, larger ones, so that a long break costs a bounded time.
        steps = min(drifts, FORGOTTEN_AFTER_BEATS)
        for step in range(steps):
            is_last = step == steps - 1
            own_tries = tries if is_last else np.zeros(count, np.int32)
            key = stream(self.seed, Purpose.DRIFT + step, move.beat)
            scale = self.scale * drifts / steps
            theta = self._draw_theta(key, batch.indices, own_tries, origins, origin_of, scale, again=again and is_last)
            if not is_last:
                origins, origin_of = as_rows(theta, count), np.arange(count, dtype=np.int32)
        return theta
