"""The posterior of each window, and what it leaves for each of its beats.

A window's estimate rests on its own beats, so neighbours can be held against each other. Its neighbours only say how
its error goes with theirs.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import PROPERTIES, WindowPosterior
from avmpi.inference.learning.atrial_summary import atrial_summary
from avmpi.inference.learning.cutting import WINDOW_MINUTES, WINDOW_MS, cut_windows
from avmpi.inference.learning.errors import NEAR_MS, SHARED, error_context
from avmpi.inference.learning.features import LOG_BEATS, LOG_MEDIAN, TYPICAL_RR_MS, Window
from avmpi.inference.learning.networks import (
    LEVELS,
    NUMPY,
    Weights,
    WindowOutput,
    error_network,
    learned_weights,
    window_network,
)
from avmpi.inference.learning.novelty import is_unfamiliar
from avmpi.inference.learning.one_window import WindowEstimate, as_vague_as_the_prior, estimate_window, sd_ms_of
from avmpi.inference.learning.timing.refining import UNTIMED, Timed, time_window, with_timing
from avmpi.mapping import Mapper, alone
from avmpi.observations import Observations, clock_offset_ms

LONGEST_COUPLING_MS = 600.0  # that the networks were trained on

# Of an interval to its window's median. One simulated beat in 1,500 has more, and many of those follow a missed beat,
# so the network discounts them. But a block, as by adenosine, looks the same.
_LONGEST_RATIO = 2.5
_WINDOWS_AT_A_TIME = 24
_MOST_NAMED = 5
_FEWEST_BEFORE = 10

Floats = NDArray[np.float32]


class _Found(NamedTuple):
    estimate: WindowEstimate
    unfamiliar: bool
    timed: Timed


def _overlap(rows: slice, beats: range) -> bool:
    return bool(rows.start < beats.stop and beats.start < rows.stop)


def _estimate_some(observations: Observations, coupling_ms: float, own: range, some: list[slice]) -> list[_Found]:
    weights, rr_ms, found = learned_weights(), np.where(observations.status == "ok", observations.rr_ms, np.nan), []
    for rows in some:
        window = Window(observations.time_ms, rr_ms, rows, atrial_summary(observations, rows), coupling_ms)
        unfamiliar = coupling_ms > LONGEST_COUPLING_MS or bool(is_unfamiliar(weights, window.features[None])[0])
        estimate, timed = estimate_window(weights, window), UNTIMED
        if observations.atrial_ms is not None and _overlap(rows, own):
            beat_ms = observations.time_ms[window.usable]
            timed = time_window(weights, window, estimate, beat_ms, observations.atrial_ms, familiar=not unfamiliar)
        found.append(_Found(as_vague_as_the_prior(weights, estimate) if unfamiliar else estimate, unfamiliar, timed))
    return found


def _infer(
    observations: Observations, coupling_ms: float, own: range, around: range, mapper: Mapper = alone
) -> tuple[WindowPosterior, list[WindowEstimate]]:
    """Of the windows that hold any of the beats `around`. Those without any of `own` serve only as neighbours."""
    every = cut_windows(observations.time_ms + clock_offset_ms(observations.clock), observations.status == "ok")
    wanted = [rows for rows in every if _overlap(rows, around)]
    parts = (wanted[first : first + _WINDOWS_AT_A_TIME] for first in range(0, len(wanted), _WINDOWS_AT_A_TIME))
    found = [each for part in mapper(partial(_estimate_some, observations, coupling_ms, own), parts) for each in part]
    estimates, unfamiliar, timed = map(list, zip(*found, strict=True))
    posterior = joined(learned_weights(), observations.time_ms, estimates, unfamiliar)
    if observations.atrial_ms is not None:
        posterior = with_timing(posterior, estimates, timed)
    return posterior, [each.timed.refined or each.estimate for each in found]


def window_before(observations: Observations, coupling_ms: float, beat: int) -> WindowOutput | None:
    """Of the five minutes that end with the beat before this one; None if they hold too few usable beats."""
    time_ms = observations.time_ms[:beat]
    rows = slice(int(np.searchsorted(time_ms, time_ms[-1] - WINDOW_MS)) if beat else 0, beat)
    if np.count_nonzero(usable := observations.status[rows] == "ok") < _FEWEST_BEFORE:
        return None
    rr_ms = np.where(usable, np.diff(time_ms[rows], prepend=time_ms[max(rows.start - 1, 0)]), np.nan)
    window = Window(time_ms[rows], rr_ms, slice(0, len(rr_ms)), atrial_summary(observations, rows), coupling_ms)
    return window_network(NUMPY, learned_weights(), window.features)


def context_of(estimates: Sequence[WindowEstimate], time_ms: NDArray[np.float64]) -> tuple[Floats, Floats]:
    """What the error network takes: by window, the log sds and the context."""
    outputs = WindowOutput(*map(np.array, zip(*(each.output for each in estimates), strict=True)))
    own = [
        np.r_[
            each.features[[LOG_BEATS, LOG_MEDIAN]],
            np.log(each.sd_ms.mean(axis=0)),
            np.log(each.expected_ms.std(axis=0) + 1),
        ]
        for each in estimates
    ]
    middle_ms = np.array([time_ms[each.beats].mean() for each in estimates])
    return outputs.log_sd, error_context(outputs, middle_ms, np.array(own, np.float64))


def infer_windows(observations: Observations, coupling_ms: float, mapper: Mapper = alone) -> WindowPosterior:
    """The observations must have a usable beat."""
    everything = range(len(observations))
    return _infer(observations, coupling_ms, everything, everything, mapper)[0]


def infer_beats(observations: Observations, coupling_ms: float, beats: range) -> tuple[WindowPosterior, Floats]:
    """A posterior that is right for the windows of `beats`; and their quantiles, by beat, property and level.

    Those are NaN for a beat that is left to the filter alone.
    """
    time_ms, reach_ms = observations.time_ms, NEAR_MS[-1] + 2 * WINDOW_MS
    around = np.searchsorted(time_ms, [time_ms[beats.start] - reach_ms, time_ms[beats.stop - 1] + reach_ms])
    posterior, estimates = _infer(observations, coupling_ms, beats, range(*around))
    quantiles_ms = np.full((len(beats), len(PROPERTIES), len(LEVELS)), np.nan, np.float32)
    for each in estimates:
        longest_ms = _LONGEST_RATIO * TYPICAL_RR_MS * np.exp(each.features[LOG_MEDIAN])
        familiar = time_ms[each.beats] - time_ms[each.beats - 1] <= longest_ms
        own = familiar & (each.beats >= beats.start) & (each.beats < beats.stop)
        quantiles_ms[each.beats[own] - beats.start] = each.quantiles_ms[own]
    return posterior, quantiles_ms


def joined(
    weights: Weights, time_ms: NDArray[np.float64], estimates: Sequence[WindowEstimate], unfamiliar: list[bool]
) -> WindowPosterior:
    count = len(time_ms)
    window = np.full(count, -1, np.int32)
    expected_ms, relative_sd = np.full((2, count, len(PROPERTIES)), np.nan, np.float32)
    beat_sd_ms = np.array([each.sd_ms.mean(axis=0) for each in estimates])
    for number, each in enumerate(estimates):
        window[each.beats], expected_ms[each.beats] = number, each.expected_ms
        relative_sd[each.beats] = each.sd_ms / beat_sd_ms[number]
    return WindowPosterior(
        window=window,
        expected_ms=expected_ms,
        relative_sd=relative_sd,
        unfamiliar=np.array(unfamiliar),
        beat_sd_ms=beat_sd_ms,
        error_ms=error_network(NUMPY, weights, *context_of(estimates, time_ms), SHARED),
        change_sizes=weights["change.sizes"],
        prior_sd_ms=sd_ms_of(weights["prior.quantiles_ms"]),
    )


def window_warnings(observations: Observations, coupling_ms: float, posterior: WindowPosterior) -> list[str]:
    if coupling_ms > LONGEST_COUPLING_MS:
        return [
            f"The coupling period of {coupling_ms:g} ms is unlike anything simulated, which goes up to "
            f"{LONGEST_COUPLING_MS:g} ms. So every period's interval is as wide as the prior. Use a shorter --coupling."
        ]
    if not len(odd := np.flatnonzero(posterior.unfamiliar)):
        return []
    starts_min = [observations.time_ms[np.argmax(posterior.window == window)] / 60_000 for window in odd[:_MOST_NAMED]]
    places = ", ".join(f"{start:.0f}" for start in starts_min) + ", ..." * (len(odd) > _MOST_NAMED)
    return [
        f"In {len(odd):,} of {len(posterior.unfamiliar):,} windows of about {WINDOW_MINUTES} minutes, the rhythm is "
        f"unlike anything simulated (from minute {places}). Their intervals are as wide as the prior, and "
        "unfamiliar_share in windows.csv marks them. Check that they hold conducted AF, without false or missed beats."
    ]
