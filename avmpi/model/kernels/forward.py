"""Simulate many AV nodes beat by beat, each with its own theta and its own stretch of an atrial series."""

import numpy as np
from numpy.typing import NDArray

from avmpi.model.kernels.network import (
    ATRIAL,
    BLOCK_ROWS,
    FIRED_ORIGIN,
    FIRED_SOURCE,
    ORIGINS,
    STOP,
    Curves,
    advance,
    set_curves,
    write_properties,
)
from avmpi.model.network import MOST_IMPULSES, PATHWAY_NODES
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.model.particles import (
    FIRED,
    IMPULSES,
    LONG_AGO,
    MOST_ATRIAL,
    NEVER,
    PER_MS,
    STATE_WORDS,
    Theta,
    as_blocks,
    as_rows,
    ticks,
)
from avmpi.simd.compiling import kernel
from avmpi.simd.lanes import WIDTH, aligned, blocks_for, load, maximum, store, where

LONGEST_STEP_MS = 3000.0
_LONGEST_STEP = int(ticks(LONGEST_STEP_MS))


class Population:
    """Many AV nodes that are simulated together.

    Node `i` starts at rest at `start_ms[i]` of one atrial series, so nodes that start far apart share no impulse.
    """

    def __init__(
        self, atrial_ms: NDArray[np.float64], start_ms: NDArray[np.float64], coupling_ms: float | NDArray[np.float64]
    ) -> None:
        self.count, blocks = len(start_ms), blocks_for(len(start_ms))
        self._atrial, self._coupling = ticks(atrial_ms), aligned((blocks, WIDTH), np.int32)
        self.set_coupling(coupling_ms)
        self._start = np.resize(ticks(start_ms), blocks * WIDTH)
        self._now = self._start.copy()
        self._pending = np.searchsorted(self._atrial, self._now)
        self._states = aligned((blocks, STATE_WORDS, WIDTH), np.int32)
        self._states[:, :IMPULSES], self._states[:, IMPULSES:] = 0, NEVER
        self._origins = aligned((blocks, 1 + MOST_IMPULSES, WIDTH), np.int32)  # the last beat's, then each impulse's
        self._origins[:] = LONG_AGO
        self._phi, self._sources = aligned((blocks, 4, WIDTH), np.float32), aligned((blocks, WIDTH), np.int32)
        self._block, self._curves = (
            aligned((BLOCK_ROWS, WIDTH), np.int32),
            aligned((PARAMETER_COUNT, WIDTH), np.float32),
        )
        self._block[:] = NEVER

    def set_coupling(self, coupling_ms: float | NDArray[np.float64]) -> None:
        """Set the coupling node's refractory period, of all nodes or of each."""
        self._coupling[:] = np.resize(ticks(np.atleast_1d(coupling_ms)), self._coupling.shape)

    @property
    def elapsed_ms(self) -> NDArray[np.float64]:
        """Each node's simulated time: up to its last beat's firing, or to the end of a step that found no beat."""
        return (self._now - self._start)[: self.count] / PER_MS

    def step(self, theta: Theta, *, traced: bool) -> NDArray[np.bool_]:
        """Run each node to its next beat, or for LONGEST_STEP_MS. Return which of them had a beat.

        A `traced` step also records `phi`, `slow` and `conduction_ms`.
        """
        if theta.shape != (len(self._states), PARAMETER_COUNT, WIDTH):
            raise ValueError("theta must have a lane for each node")
        work = self._states, self._origins, self._now, self._pending, self._block, self._curves
        _step(theta, self._atrial, self._coupling, traced, *work, self._phi, self._sources)
        return self._states[:, FIRED].ravel()[: self.count] != NEVER

    @property
    def phi(self) -> NDArray[np.float32]:
        """The properties of the last traced step."""
        return as_rows(self._phi, self.count)

    @property
    def slow(self) -> NDArray[np.bool_]:
        """Whether the slow pathway carried the beat of the last traced step."""
        return self._sources.ravel()[: self.count] == PATHWAY_NODES

    @property
    def conduction_ms(self) -> NDArray[np.float64]:
        """The time from the causing atrial impulse to each node's last firing. All steps must have been traced."""
        return -self._origins[:, 0].ravel()[: self.count] / PER_MS

    def intervals_ms(self, theta: NDArray[np.float32], beats: int) -> NDArray[np.float64]:
        """Simulate RR intervals, with a constant row of `theta` for each node. Those that touch a pause are NaN."""
        blocks, times_ms = as_blocks(theta), np.empty((beats + 1, self.count))
        for row in times_ms:
            row[:] = np.where(self.step(blocks, traced=False), self.elapsed_ms, np.nan)
        return np.diff(times_ms, axis=0).T


@kernel
def _step(
    theta: Theta,
    atrial: NDArray[np.int64],
    coupling: NDArray[np.int32],
    traced: bool,
    states: NDArray[np.int32],
    origins: NDArray[np.int32],
    now: NDArray[np.int64],
    pending: NDArray[np.int64],
    block: NDArray[np.int32],
    curves: Curves,
    phi: NDArray[np.float32],
    sources: NDArray[np.int32],
) -> None:
    """Advance each block of sixteen nodes by one beat, and update their saved states."""
    for number in range(len(theta)):
        for row in range(STATE_WORDS):
            store(block, row, load(states, number * STATE_WORDS + row))
        atrial_rows = np.int64(0)  # not a literal, for which `advance` would be compiled a second time
        for lane in range(WIDTH):
            node, row = number * WIDTH + lane, 0
            while pending[node] < len(atrial) and atrial[pending[node]] < now[node]:
                pending[node] += 1
            while pending[node] + row < len(atrial) and atrial[pending[node] + row] - now[node] < _LONGEST_STEP:
                if row == MOST_ATRIAL:
                    raise OverflowError("no room for another atrial impulse")
                if row == atrial_rows:
                    store(block, ATRIAL + row, NEVER)
                    atrial_rows += 1
                block[ATRIAL + row, lane] = atrial[pending[node] + row] - now[node]
                row += 1
        for row in range(MOST_IMPULSES if traced else 0):
            store(block, ORIGINS + row, load(origins, number * (1 + MOST_IMPULSES) + 1 + row))
        set_curves(curves, theta[number])
        store(block, STOP, _LONGEST_STEP)
        rests = advance(block, curves, atrial_rows, load(coupling, number), np.int64(LONG_AGO), traced)
        if traced:
            write_properties(block, curves, rests, phi[number])
            store(sources, number, load(block, FIRED_SOURCE))
        # Times count from each lane's own beat, so that they stay small.
        fired = load(block, FIRED)
        passed = where(fired == NEVER, _LONGEST_STEP, fired)
        for row in range(STATE_WORDS):
            times = load(block, row)
            store(states, number * STATE_WORDS + row, where(times == NEVER, NEVER, maximum(times - passed, LONG_AGO)))
        for row in range(1 + MOST_IMPULSES if traced else 0):
            origin = load(block, ORIGINS + row - 1 if row else FIRED_ORIGIN)
            store(origins, number * (1 + MOST_IMPULSES) + row, maximum(maximum(origin, LONG_AGO) - passed, LONG_AGO))
        for lane in range(WIDTH):
            now[number * WIDTH + lane] += min(block[FIRED, lane], _LONGEST_STEP)
