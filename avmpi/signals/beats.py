"""Go through the ECG chunk by chunk, and list its beats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from avmpi.progress import Progress, silent
from avmpi.recordings.recording import Lead
from avmpi.signals.qrs import are_steps, pick_peaks, qrs_envelope
from avmpi.signals.shapes import sort_shapes
from avmpi.signals.traces import STEP_MS, Flags, Floats, Indices, read_traces, runs

CHUNK_MS = 300_000
MARGIN_MS = 12_000


@dataclass(frozen=True, kw_only=True)
class Beats:
    """What the ECG shows of each beat. `noisy` and `after_gap` describe the interval that ends at it."""

    time_ms: Floats
    shape: Indices
    ectopic: Flags
    noisy: Flags
    after_gap: Flags


def find_beats(
    leads: Sequence[Lead], start_ms: float, stop_ms: float, given_ms: Floats | None = None, progress: Progress = silent
) -> Beats:
    """Detect and describe the beats from `start_ms` to `stop_ms`, or describe those given."""
    end_ms = max(1000 * lead.sample_count / lead.rate_hz for lead in leads)
    edges = np.linspace(start_ms, stop_ms, math.ceil((stop_ms - start_ms) / CHUNK_MS) + 1)
    times, shape, holes = [np.empty(0)], [np.empty(0, np.intp)], [np.empty((0, 2))]
    for number, (begin, end) in enumerate(zip(edges[:-1], edges[1:], strict=True)):
        progress("Finding beats", number, len(edges) - 1)
        traces = read_traces(leads, max(begin - MARGIN_MS, 0), min(end + MARGIN_MS, end_ms))
        envelope = qrs_envelope(traces)
        peaks = pick_peaks(envelope)
        peaks = peaks[~are_steps(traces, peaks, envelope)]
        holes.append(traces.start_ms + STEP_MS * runs(traces.dead.all(0)))
        if len(peaks):
            shapes = sort_shapes(traces, peaks, envelope)
            at = traces.start_ms + STEP_MS * shapes.position
            mine = (at >= begin) & (at < end)
            times.append(at[mine])
            shape.append(shapes.group[mine])
    progress("Finding beats", len(edges) - 1, len(edges) - 1)
    time_ms, group = np.concatenate(times), np.concatenate(shape)
    return Beats(
        time_ms=time_ms,
        shape=group,
        ectopic=group > 0,
        noisy=np.zeros(len(time_ms), bool),
        after_gap=touching(time_ms, np.concatenate(holes)),
    )


def touching(time_ms: Floats, spans_ms: Floats) -> Flags:
    """Whether the interval that ends at each beat overlaps any of the (n, 2) spans."""
    begun = np.searchsorted(np.sort(spans_ms[:, 0]), time_ms, side="right")
    ended = np.searchsorted(np.sort(spans_ms[:, 1]), np.append(time_ms[:1], time_ms[:-1]), side="left")
    return begun > ended
