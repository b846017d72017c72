"""A beat of nodes with constant parameters, when nothing is observed."""

import numpy as np
from numpy.typing import NDArray

from avmpi.model.atrial_walk import Atria
from avmpi.model.kernels.particle_step import run_batch
from avmpi.model.network import VENTRICLE_DELAY_MS
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particles import LONG_AGO, NEVER, STATE_WORDS, Batch, Step, Theta, as_rows, ticks
from avmpi.simd.lanes import WIDTH
from avmpi.simd.streams import Stream


def typical_beat(
    theta: Theta, key: Stream, atria: Atria | NDArray[np.float64], coupling_ms: float
) -> tuple[NDArray[np.bool_], NDArray[np.int32], NDArray[np.float32]]:
    """Which nodes beat at all, and one beat of each as a parent's row and as properties. Times count from that beat.

    `atria` describe series for the nodes to draw, or are one series in ms from -2 s to 7 s.
    It is the second beat after time 0, because the first tends to end a long interval.
    """
    count, draws_atria = len(theta) * WIDTH, isinstance(atria, Atria)
    known = np.empty(0, np.int32) if isinstance(atria, Atria) else ticks(atria).astype(np.int32)
    drawn = atria if isinstance(atria, Atria) else Atria(0.0, 0.0, 0.0)
    index, beats = np.arange(count, dtype=np.uint32), np.ones(count, bool)
    rows = np.empty((0, PARAMETER_COUNT + STATE_WORDS), np.int32)
    for anchor, stop_ms in ((True, 3500.0), (False, 7000.0)):
        step = Step(anchor, draws_atria, 0, int(ticks(coupling_ms)), 0 if anchor else LONG_AGO, int(ticks(stop_ms)))
        batch = Batch(index, np.where(beats, index, beats.argmax()).astype(np.int32), rows)
        rows = np.empty((count, rows.shape[1]), np.int32)
        rows[:, :PARAMETER_COUNT] = as_rows(theta, count).view(np.int32)
        fired, phi = run_batch(
            step, key._replace(beat=int(anchor)), drawn, known, batch, theta, rows, with_phi=not anchor
        )
        beats &= np.abs(fired) < NEVER
    times = rows[:, PARAMETER_COUNT:]
    np.subtract(times, fired[:, None] + int(ticks(VENTRICLE_DELAY_MS)), out=times, where=times != NEVER)
    return beats, rows, as_rows(phi, count)
