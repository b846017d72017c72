"""What nodes with constant parameters do when nothing is observed. `forward.conduct` is the plain twin."""

import numpy as np
from numpy.typing import NDArray

from avmpi.model.atrial_walk import Atria
from avmpi.model.compiling import kernel
from avmpi.model.drift import Theta, as_rows
from avmpi.model.lanes import WIDTH, aligned, any_lane, lane_bits, load, maximum, spread, store, where
from avmpi.model.lockstep import (
    ATRIAL,
    BLOCK_ROWS,
    FIRED,
    IMPULSES,
    LONG_AGO,
    NEVER,
    PER_MS,
    STATE_WORDS,
    STOP,
    Block,
    Curves,
    advance,
    set_curves,
    ticks,
)
from avmpi.model.network import VENTRICLE_DELAY_MS
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particle_step import Batch, Step, run_batch
from avmpi.model.streams import Stream

_WINDOW_MS = 2000
_SETTLING_WINDOWS = 2


def free_intervals(theta: Theta, atrial_ms: NDArray[np.float64], coupling_ms: float, most: int) -> NDArray[np.uint16]:
    """For each theta, up to `most` successive intervals in whole ms, and then zeros. All get the same atrial series."""
    edges = np.searchsorted(atrial_ms, _WINDOW_MS * np.arange(atrial_ms[-1] // _WINDOW_MS + 1))
    within_window = ticks(atrial_ms % _WINDOW_MS).astype(np.int32)
    rr_ms = np.zeros((len(theta) * WIDTH, most), np.uint16)
    block, curves = aligned((BLOCK_ROWS + 2, WIDTH), np.int32), aligned((PARAMETER_COUNT, WIDTH), np.float32)
    _run(theta, within_window, edges, int(ticks(coupling_ms)), rr_ms, block, curves)
    return rr_ms


def typical_beat(
    theta: Theta, key: Stream, atria: Atria | NDArray[np.float64], coupling_ms: float
) -> tuple[NDArray[np.bool_], NDArray[np.int32], NDArray[np.float32]]:
    """Which nodes beat at all, and one beat of each as a parent's row and as properties. Times count from that beat.

    `atria` describe series for the nodes to draw, or are one series in ms from -2 s to 7 s.
    It is the second beat after time 0, because the first tends to end a long interval.
    """
    count, walks = len(theta) * WIDTH, isinstance(atria, Atria)
    known = np.empty(0, np.int32) if isinstance(atria, Atria) else ticks(atria).astype(np.int32)
    drawn = atria if isinstance(atria, Atria) else Atria(0.0, 0.0, 0.0)
    index, beats = np.arange(count, dtype=np.uint32), np.ones(count, bool)
    rows = np.empty((0, PARAMETER_COUNT + STATE_WORDS), np.int32)
    for anchor, stop_ms in ((True, 3500.0), (False, 7000.0)):
        step = Step(anchor, walks, 0, int(ticks(coupling_ms)), 0 if anchor else LONG_AGO, int(ticks(stop_ms)))
        batch = Batch(index, np.where(beats, index, beats.argmax()).astype(np.int32), rows)
        rows = np.empty((count, rows.shape[1]), np.int32)
        rows[:, :PARAMETER_COUNT] = as_rows(theta, count).view(np.int32)
        fired, phi = run_batch(step, key._replace(beat=int(anchor)), drawn, known, batch, theta, rows)
        beats &= np.abs(fired) < NEVER
    times = rows[:, PARAMETER_COUNT:]
    np.subtract(times, fired[:, None] + int(ticks(VENTRICLE_DELAY_MS)), out=times, where=times != NEVER)
    return beats, rows, as_rows(phi, count)


@kernel
def _run(
    theta: Theta,
    atrial: NDArray[np.int32],
    edges: NDArray[np.int64],
    coupling: int,
    rr_ms: NDArray[np.uint16],
    block: Block,
    curves: Curves,
) -> None:
    window, intervals, counts = _WINDOW_MS * PER_MS, BLOCK_ROWS, BLOCK_ROWS + 1
    for number in range(len(theta)):
        set_curves(curves, theta, number * PARAMETER_COUNT)
        for row in range(STOP):
            store(block, row, 0 if row < IMPULSES else NEVER)
        previous = spread(0)
        store(block, counts, 0)
        for part in range(len(edges) - 1):
            for row in range(edges[part + 1] - edges[part]):
                store(block, ATRIAL + row, atrial[edges[part] + row])
            while True:
                store(block, STOP, window)
                advance(block, curves, edges[part + 1] - edges[part], coupling, np.int64(LONG_AGO), np.bool_(False))
                fired = load(block, FIRED)
                if not any_lane(fired != NEVER):
                    break
                store(block, intervals, fired - previous)
                beats, previous = lane_bits(fired != NEVER), where(fired != NEVER, fired, previous)
                for lane in range(WIDTH if part >= _SETTLING_WINDOWS else 0):
                    if beats >> lane & 1 and block[counts, lane] < rr_ms.shape[1]:
                        rr_ms[number * WIDTH + lane, block[counts, lane]] = block[intervals, lane] // PER_MS
                        block[counts, lane] += 1
            previous = maximum(previous - window, LONG_AGO)
            for row in range(STOP):
                times = load(block, row)
                store(block, row, where(times == NEVER, NEVER, maximum(times - window, LONG_AGO)))
