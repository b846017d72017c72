"""The prior distribution of a beat's properties under the paper's model."""

import math

import numpy as np
from numpy.typing import NDArray

from avmpi.core.observations import Observations
from avmpi.core.settings import Settings
from avmpi.model.atrial_walk import Atria, atria_from_fwaves
from avmpi.model.kernels.drift import draw_theta
from avmpi.model.kernels.particle_step import run_batch
from avmpi.model.particles import LONG_AGO, NEVER, ROW_WORDS, Batch, Step, Theta, as_rows, ticks
from avmpi.model.purposes import Purpose
from avmpi.simd.lanes import WIDTH
from avmpi.simd.streams import Stream, stream

_PRIOR_SAMPLES = 4000


def typical_atria(observations: Observations, settings: Settings) -> Atria:
    """Return one distribution of atrial series that is typical of the whole recording."""
    if observations.atrial_ms is not None:
        intervals_ms = np.diff(observations.atrial_ms)
        intervals_ms = intervals_ms[intervals_ms < 3 * np.median(intervals_ms)]  # longer ones are gaps
        return Atria(float(intervals_ms.mean()), 0.0, float(intervals_ms.std()))
    mean_ms, sd_ms, sqi = map(_known_median, (observations.aa_mean_ms, observations.aa_sd_ms, observations.sqi))
    return atria_from_fwaves(mean_ms, sd_ms, sqi, settings.atrial_spread)


def _known_median(values: NDArray[np.floating]) -> float:
    """Return the median of the values that are not NaN, or NaN, without a warning, if there are none."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else math.nan


def prior_properties(atria: Atria, coupling_ms: float, seed: int) -> NDArray[np.float32]:
    """Draw AV nodes from the prior, and return the properties of a typical beat of each."""
    index = np.arange(_PRIOR_SAMPLES, dtype=np.uint32)
    theta = draw_theta(stream(seed, Purpose.PRIOR, 0), index, np.zeros(len(index), np.int32))
    return typical_beat(theta, stream(seed, Purpose.ATRIA, 0), atria, coupling_ms)


def typical_beat(theta: Theta, key: Stream, atria: Atria, coupling_ms: float) -> NDArray[np.float32]:
    """Return the properties of each node's second beat after time 0. Nodes that have none are left out.

    The first beat is not typical: it ends the interval that spans time 0, which tends to be a long one.
    """
    count, no_atrial_times = len(theta) * WIDTH, np.empty(0, np.int32)
    index, beats = np.arange(count, dtype=np.uint32), np.ones(count, bool)
    rows = np.empty((0, ROW_WORDS), np.int32)
    for anchor, stop_ms in ((True, 3500.0), (False, 7000.0)):
        step = Step(anchor, True, 0, int(ticks(coupling_ms)), 0 if anchor else LONG_AGO, int(ticks(stop_ms)))
        batch = Batch(index, np.where(beats, index, beats.argmax()).astype(np.int32), rows)
        own_key = key._replace(beat=int(anchor))
        fired, phi, rows = run_batch(
            step, own_key, atria, no_atrial_times, batch, theta, with_phi=not anchor, with_rows=True
        )
        beats &= np.abs(fired) < NEVER
    return as_rows(phi, count)[beats]
