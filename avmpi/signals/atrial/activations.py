"""Atrial activation times, from the best electrogram."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import signal

from avmpi.observations import Excerpt
from avmpi.progress import Progress, silent
from avmpi.recordings.recording import Lead
from avmpi.signals.atrial.cycles import BLANKING_MS, select_activations
from avmpi.signals.atrial.electrogram import atrial_deflections, envelope
from avmpi.signals.atrial.traces import Floats, Span, fast_enough, read_trace, runs, split, spread, widened

LOWEST_RATE_HZ = 200.0
SEGMENT_MS = 10_000.0
MARGIN_MS = 1000.0
SAMPLED_CHUNKS = 6
LOWEST_CONTRAST = 1.8
FLUTTER_MS = 200.0
FLUTTER_SCATTER = 0.04


@dataclass(frozen=True, kw_only=True, eq=False)
class Activations:
    """When the atria fired. `unusable_ms` has a row (start, stop) for each span in which that is unknown.

    `organised` says that the activations are slow and regular, like flutter.
    `excerpt(start_ms, duration_ms)` gives a few seconds of the electrogram, or None where there is none.
    """

    time_ms: Floats
    unusable_ms: Floats
    organised: bool
    lead: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    excerpt: Callable[[float, float], Excerpt | None] = field(repr=False)


@dataclass(frozen=True, eq=False)
class _Chunk:
    time_ms: Floats
    unusable_ms: Floats
    quality: float


def detect_activations(
    leads: Sequence[Lead], beat_ms: Floats, start_ms: float, stop_ms: float, *, progress: Progress = silent
) -> Activations:
    """Find the activations between two times in the best of `leads`. The beats place the ventricles' far field."""
    leads = fast_enough(leads, LOWEST_RATE_HZ, "electrogram")
    beat_ms = np.asarray(beat_ms, dtype=np.float64)
    spans = split(start_ms, stop_ms)
    sample = spread(spans, SAMPLED_CHUNKS)
    trials = []
    for lead in leads:
        trials.append({span: _detect(lead, beat_ms, span) for span in sample})
        progress("Choosing the electrogram", len(trials), len(leads))
    scores = [np.mean([chunk.quality for chunk in trial.values()]) for trial in trials]
    best = int(np.argmax(scores))
    lead = leads[best]

    chunks = []
    for span in spans:
        chunks.append(trials[best][span] if span in sample else _detect(lead, beat_ms, span))
        progress("Detecting activations", len(chunks), len(spans))
    time_ms = np.concatenate([chunk.time_ms for chunk in chunks])
    time_ms = time_ms[np.diff(time_ms, prepend=-np.inf) > BLANKING_MS / 2]
    ranking = ", ".join(f"{each.name} {score:.2f}" for each, score in zip(leads, scores, strict=True))
    intervals = np.diff(time_ms)
    median_ms = np.median(intervals) if len(intervals) else 0
    return Activations(
        time_ms=time_ms,
        unusable_ms=np.concatenate([chunk.unusable_ms for chunk in chunks]),
        organised=bool(median_ms > FLUTTER_MS and _scatter(intervals) < FLUTTER_SCATTER),
        lead=lead.name,
        notes=(f"Atrial activations are taken from {lead.name} ({ranking}).",),
        warnings=(),
        excerpt=partial(_excerpt, lead, time_ms),
    )


def _scatter(intervals: Floats) -> float:
    return float(np.median(np.abs(intervals / np.median(intervals) - 1)))


def _detect(lead: Lead, beat_ms: Floats, span: Span) -> _Chunk:
    egm = atrial_deflections(read_trace(lead, span[0] - MARGIN_MS, span[1] + MARGIN_MS), beat_ms)
    level, clock_ms = envelope(egm), egm.time_ms
    unusable = widened(egm.missing, egm.count(20))
    peaks = signal.find_peaks(np.where(unusable, 0, level), distance=egm.count(BLANKING_MS))[0]
    found, quality = [np.empty(0)], []
    for start_ms, stop_ms in split(*span, SEGMENT_MS):
        near = peaks[(clock_ms[peaks] >= start_ms - MARGIN_MS) & (clock_ms[peaks] < stop_ms + MARGIN_MS)]
        chosen = near[select_activations(clock_ms[near], level[near])]
        inside = (clock_ms >= start_ms) & (clock_ms < stop_ms)
        if len(chosen) < 3:
            unusable |= inside
            quality.append(0.0)
            continue
        found.append(clock_ms[chosen[inside[chosen]]])
        contrast = np.median(level[chosen]) / np.median(level[inside])
        intervals = np.diff(clock_ms[chosen])
        quality.append(max(0, 1 - 1 / contrast) * np.mean(np.abs(intervals / np.median(intervals) - 1) < 0.3))
    gaps_ms = (egm.start_ms + runs(unusable) * 1000 / egm.rate_hz).clip(*span)
    return _Chunk(np.concatenate(found), gaps_ms[gaps_ms[:, 1] - gaps_ms[:, 0] > 100], float(np.mean(quality)))


def _excerpt(lead: Lead, time_ms: Floats, start_ms: float, duration_ms: float) -> Excerpt | None:
    span = (start_ms, start_ms + duration_ms)
    return read_trace(lead, *span).excerpt("egm", lead.name, span, time_ms)
