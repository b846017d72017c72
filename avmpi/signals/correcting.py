"""Applying a person's corrections. They come last, so a run uses just what the page for review showed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from avmpi.observations import CORRECTED, Observations, observe
from avmpi.recordings.recording import Correction
from avmpi.signals.traces import Flags, Floats

SAME_BEAT_MS = 75.0
_WAVES = ("aa_mean_ms", "aa_sd_ms", "sqi")
_OF_THE_INTERVAL = ("start", "pause", "noise")  # what an added or removed beat before it may mend


class Corrected(NamedTuple):
    """`counts` are of beats that were "added", "removed" or "marked". `unmatched` corrections found no beat."""

    observations: Observations
    counts: Counter[str]
    unmatched: list[Correction]


def marked_as_af(corrections: Sequence[Correction], time_ms: Floats) -> Flags:
    marked = np.zeros(len(time_ms), bool)
    for each in corrections:
        if each.action == "ok":
            marked[_beats_of(each, time_ms)] = True
    return marked


def _beats_of(correction: Correction, time_ms: Floats) -> slice:
    if correction.end_ms is not None:
        return slice(
            int(np.searchsorted(time_ms, correction.time_ms)), int(np.searchsorted(time_ms, correction.end_ms, "right"))
        )
    first, stop = np.searchsorted(
        time_ms, [correction.time_ms - SAME_BEAT_MS, correction.time_ms + SAME_BEAT_MS]
    ).tolist()
    if first == stop:
        return slice(first, first)
    nearest = first + int(np.abs(time_ms[first:stop] - correction.time_ms).argmin())
    return slice(nearest, nearest + 1)


def correct(observations: Observations, corrections: Sequence[Correction], pause_ms: float) -> Corrected:
    """An added beat has the f-wave values of the interval that it parts."""
    if not corrections:
        return Corrected(observations, Counter(), [])
    time_ms, status, source = observations.time_ms, observations.status.copy(), np.arange(len(observations))
    counts, unmatched = Counter[str](), list[Correction]()

    def judge_again(beat: int, statuses: Sequence[str]) -> None:
        if beat < len(status) and status[beat] in statuses:
            status[beat] = "ok"

    for each in corrections:
        beats = _beats_of(each, time_ms)
        first, count = beats.start, beats.stop - beats.start
        if each.action == "add":
            if count:
                continue  # it is there already
            around = status[max(first - 1, 0) : first + 1].tolist()
            own = "gap" if around[1:] == ["gap"] else "not_af" if set(around) == {"not_af"} else "ok"
            time_ms, status = np.insert(time_ms, first, each.time_ms), np.insert(status, first, own)
            source = np.insert(source, first, source[first] if first < len(source) else -1)
            judge_again(first + 1, _OF_THE_INTERVAL)
            counts["added"] += 1
        elif not count:
            unmatched.append(each)
        elif each.action == "remove":
            over_a_gap = "gap" in status[beats] or count > 2  # the interval left by clearing a stretch is none
            time_ms, status, source = np.delete(time_ms, beats), np.delete(status, beats), np.delete(source, beats)
            judge_again(first, _OF_THE_INTERVAL)
            status[first : first + over_a_gap] = "gap"
            counts["removed"] += count
        else:
            status[beats] = each.action
            judge_again(beats.stop, ("start",))
            counts["marked"] += count
    waves: dict[str, Any] = {name: np.append(getattr(observations, name), np.nan)[source] for name in _WAVES}
    settled = observe(time_ms, status=status, pause_ms=pause_ms, **waves)
    return Corrected(replace(observations, time_ms=settled.time_ms, status=settled.status, **waves), counts, unmatched)


def with_corrections(
    observations: Observations, corrections: Sequence[Correction], span_ms: tuple[float, float], pause_ms: float
) -> Observations:
    """With a note that counts them. Those outside the span that is analysed are passed over."""
    inside = [each for each in corrections if each.time_ms < span_ms[1] and (each.end_ms or each.time_ms) >= span_ms[0]]
    corrected, counts, unmatched = correct(observations, inside, pause_ms)
    note = (
        f"{CORRECTED} {len(inside) - len(unmatched):,} corrections, which added {counts['added']:,} beats, removed "
        f"{counts['removed']:,}, and set the status of {counts['marked']:,}."
    )
    if len(inside) < len(corrections):
        note += f" {len(corrections) - len(inside):,} more lie outside the stretch that was analysed."
    missed = [
        f"{len(unmatched):,} corrections found no beat, the first at {each.time_ms:.0f} ms. Check that their times "
        "are in ms, and that they were made with the same --lead and --annotations."
        for each in unmatched[:1]
    ]
    return replace(corrected, notes=(*corrected.notes, note), warnings=(*corrected.warnings, *missed))
