"""Whether a window's atrial times predict its beats better than the same cycles at wrong times."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtr, pdtrc

from avmpi.inference.neural.timing import latency
from avmpi.inference.neural.timing.features import SLOW, Pairing
from avmpi.simulation.electrode import rotated

ROTATIONS = 19  # so timing that means nothing beats them all in one window of twenty
LEAST_GAIN = 3.0  # and it reaches this in fewer than that, by Markov's inequality

_STEP_MS = 10
_BEFORE_QRS_MS, _AROUND_QRS_MS = np.arange(-400, -59, _STEP_MS), np.arange(-60, 161, _STEP_MS)
# Times the mean rate of activations. In simulation, milder faults than these did no harm.
_LEAST_RATE, _MOST_RATE, _BY_CHANCE = 0.4, 2.0, 0.001

Array = NDArray[np.float64]


class Gains(NamedTuple):
    """Log likelihood ratios of a window's beats, each predicted from earlier ones, against unrelated atria."""

    measured: float
    rotated: Array

    @property
    def are_convincing(self) -> bool:
        return bool(self.measured > max(LEAST_GAIN, self.rotated.max()))

    @property
    def fit_at_any_time(self) -> bool:
        """As in flutter, whose cycles are so alike that a rotation only shifts them."""
        return bool(self.rotated.mean() > LEAST_GAIN)


def gains_of(pairing: Pairing) -> Gains:
    time_ms, prior = pairing.atria.time_ms, pairing.prior(SLOW)

    def gain(step: int) -> float:
        atria = pairing.atria._replace(time_ms=rotated(time_ms, step * len(time_ms) // (ROTATIONS + 1)))
        return latency.predict(pairing.beat_ms, atria, pairing.slow, prior)

    return Gains(gain(0), np.array([gain(step) for step in range(1, ROTATIONS + 1)]))


def is_locked_to_the_qrs(beat_ms: Array, atria: latency.Atria) -> bool:
    """Whether activations crowd at the QRS or avoid it, as where a detector takes it for one, or is blind during it.

    That too predicts the beats better than any rotation, but says nothing of the node. Conduction can leave such a
    pattern as well, but then it is at least as strong before the QRS, where the impulses that cause the beats lie.
    """
    beat_ms = beat_ms[(beat_ms > atria.time_ms[0]) & (beat_ms < atria.time_ms[-1])]
    so_far = [
        np.searchsorted(atria.time_ms, beat_ms[:, None] + each).sum(axis=0) for each in (_BEFORE_QRS_MS, _AROUND_QRS_MS)
    ]
    for steps in (2, 6):
        before, around = (each[steps:] - each[:-steps] for each in so_far)
        usual = len(beat_ms) * steps * _STEP_MS / atria.cycle_ms
        most, least = around.max(), around.min()
        if most > max(_MOST_RATE * usual, before.max()) and pdtrc(most - 1, usual) < _BY_CHANCE:
            return True
        if least < _LEAST_RATE * (fewest := min(usual, before.min())) and pdtr(least, fewest) < _BY_CHANCE:
            return True
    return False
