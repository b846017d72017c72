"""A few beats told impulse by impulse, for a ladder diagram.

Backward sampling draws each beat's theta, not one unbroken history of the network. So this searches the posterior's
samples, beat by beat, for a history that gives the observed beats. It illustrates; nothing is estimated from it.
"""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from avmpi.estimates import Ladder
from avmpi.inference.beat_proposal import atria_at
from avmpi.model.atrial_walk import MEAN_RANGE_MS, SHORTEST_MS
from avmpi.model.forward import Conduction, conduct
from avmpi.model.network import VENTRICLE_DELAY_MS
from avmpi.model.parameters import LOWER, UPPER
from avmpi.observations import Observations
from avmpi.settings import Settings

_BEATS = 5
_LEAD_IN_MS = (300.0, 1500.0)
_TRIES = 250
_CLOSE_MS = 15.0
_FARTHEST_MS = 60.0
_SEARCHES = 20


def find_ladder(
    observations: Observations,
    settings: Settings,
    coupling_ms: float,
    status: NDArray[np.str_],
    theta: NDArray[np.float32],
) -> Ladder | None:
    """For five estimated beats in a row, from the middle of all such; None without those or a close history."""
    if len(status) < _BEATS or not len(
        starts := np.flatnonzero(sliding_window_view(status == "ok", _BEATS).all(axis=1))
    ):
        return None
    random = np.random.default_rng(settings.seed)
    # A history can leave the node refractory for too long to make the next beat. Then the search begins anew.
    firsts = np.resize(np.roll(starts, -(len(starts) // 2)), _SEARCHES).tolist()
    for hurried, first in itertools.product((False, True), firsts):
        if (ladder := _retrace(observations, settings, coupling_ms, status, theta, first, random, hurried)) is not None:
            return ladder
    return None


def _with_shorter_delays(theta: NDArray[np.floating], random: np.random.Generator) -> NDArray[np.float64]:
    """The last resort. Where delays outlast an interval, a beat is settled before its own theta has any say."""
    factors = np.repeat([random.uniform(0.8, 1.2), random.uniform(0.3, 1)], len(theta) // 2)
    return np.clip(theta * factors, LOWER, UPPER)


def _retrace(
    observations: Observations,
    settings: Settings,
    coupling_ms: float,
    status: NDArray[np.str_],
    theta: NDArray[np.float32],
    first: int,
    random: np.random.Generator,
    hurried: bool,
) -> Ladder | None:
    # A long run keeps few trajectories, so the neighbouring beats' samples are tried too.
    nearby = slice(max(first - 2000 // theta.shape[1], 0), first + _BEATS + 2000 // theta.shape[1])
    pool = np.clip(theta[nearby][status[nearby] == "ok"].reshape(-1, theta.shape[2]), LOWER, UPPER)
    best: tuple[float, float, NDArray[np.float64], Conduction] | None = None
    for beat in range(first, first + _BEATS):
        kept, best = best, None
        for attempt in range(_TRIES):
            zero_ms = kept[1] if kept else observations.time_ms[beat] - random.uniform(*_LEAD_IN_MS)
            target_ms = observations.time_ms[beat] - zero_ms
            if observations.atrial_ms is not None:
                low, high = np.searchsorted(observations.atrial_ms, [zero_ms, zero_ms + target_ms + 1000])
                atrial_ms = observations.atrial_ms[low:high] - zero_ms
            else:
                fixed_ms = (
                    kept[2][: np.searchsorted(kept[2], kept[3].beat_ms[-1] - VENTRICLE_DELAY_MS) + 1] if kept else [0.0]
                )
                atria = atria_at(observations, settings, beat)
                intervals_ms = random.normal(np.clip(atria.mean_ms, *MEAN_RANGE_MS), atria.interval_sd_ms, 60)
                atrial_ms = np.concatenate(
                    [fixed_ms, fixed_ms[-1] + np.cumsum(intervals_ms[intervals_ms >= SHORTEST_MS])]
                )
            if not len(atrial_ms):
                continue
            own = np.clip(theta[beat, attempt], LOWER, UPPER) if attempt < theta.shape[1] else random.choice(pool)
            own = _with_shorter_delays(own, random) if hurried else own
            rows = np.vstack([kept[3].theta, own]) if kept else own[None]
            run = conduct(rows, atrial_ms, coupling_ms=coupling_ms, until_ms=target_ms + 500, keep_firings=True)
            if len(run.beat_ms) == len(rows) and (best is None or abs(run.beat_ms[-1] - target_ms) < best[0]):
                best = abs(run.beat_ms[-1] - target_ms), zero_ms, atrial_ms, run
                if best[0] < _CLOSE_MS:
                    break
        if best is None or best[0] > _FARTHEST_MS:
            return None
    assert best is not None
    _, zero_ms, atrial_ms, run = best
    assert run.firings is not None
    for times_ms in (run.firings.time_ms, run.firings.origin_ms):
        times_ms += zero_ms
    return Ladder(
        observations.time_ms[first : first + _BEATS],
        run.beat_ms + zero_ms,
        run.origin_ms + zero_ms,
        atrial_ms[atrial_ms <= run.beat_ms[-1] - VENTRICLE_DELAY_MS] + zero_ms,
        run.firings,
    )
