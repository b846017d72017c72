"""Joining the segments' results into the posterior of the whole recording."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from avmpi.estimates import Posterior
from avmpi.inference import diagnostics
from avmpi.inference.ladder import find_ladder
from avmpi.inference.learning.windows import infer_windows, window_warnings
from avmpi.inference.period_tables import TrajectoryMeans, period_tables
from avmpi.inference.segment_filter import FilterHistory
from avmpi.inference.segments import Segment
from avmpi.inference.summaries import Smoothed
from avmpi.mapping import Mapper
from avmpi.observations import Observations
from avmpi.settings import Settings


@dataclass
class SegmentResult:
    """`failure` says why a segment could not be estimated, and is otherwise empty."""

    history: FilterHistory
    smoothed: Smoothed
    failure: str = ""


def failed_result(observations: Observations, settings: Settings, segment: Segment, failure: str) -> SegmentResult:
    history = FilterHistory.empty(segment.run, observations.status)
    history.status[history.status == "ok"] = "lost"
    return SegmentResult(history, Smoothed.empty(observations, segment.core, settings.trajectories), failure)


def assemble(
    observations: Observations,
    settings: Settings,
    coupling_ms: float,
    results: Iterable[tuple[Segment, SegmentResult]],
    versions: dict[str, str],
    mapper: Mapper,
) -> Posterior:
    """`results` come in order, and only one is held at a time."""
    everything = range(len(observations))
    history, smoothed = (
        FilterHistory.empty(everything, observations.status),
        Smoothed.empty(observations, everything, settings.trajectories),
    )
    from_filter, warnings = None if settings.drift == "auto" else TrajectoryMeans(), list(observations.warnings)
    for (_, core, run), result in results:
        rows, within_run = slice(core.start, core.stop), slice(core.start - run.start, core.stop - run.start)
        for name in ("status", "ess", "log_evidence", "predicted_rr_ms"):
            getattr(history, name)[rows] = getattr(result.history, name)[within_run]
        for name in ("summary", "silent_share", "phi", "theta"):
            getattr(smoothed, name)[rows] = getattr(result.smoothed, name)
        if from_filter is not None:
            from_filter.add(result.smoothed)
        if result.failure:
            from_s, to_s = observations.time_ms[[core.start, core.stop - 1]] / 1000
            warnings.append(f"The beats from {from_s:.0f} s to {to_s:.0f} s could not be estimated: {result.failure}.")
    posterior = _posterior(
        observations, settings, coupling_ms, history, smoothed, from_filter, warnings, versions, mapper
    )
    return replace(posterior, ladder=find_ladder(observations, settings, coupling_ms, history.status, smoothed.theta))


def assemble_periods(
    observations: Observations, settings: Settings, coupling_ms: float, versions: dict[str, str], mapper: Mapper
) -> Posterior:
    """The posterior of `periods_only`, for which no filter runs."""
    everything = range(len(observations))
    history, smoothed = (
        FilterHistory.empty(everything, observations.status),
        Smoothed.empty(observations, everything, 0),
    )
    return _posterior(
        observations, settings, coupling_ms, history, smoothed, None, observations.warnings, versions, mapper
    )


def _posterior(
    observations: Observations,
    settings: Settings,
    coupling_ms: float,
    history: FilterHistory,
    smoothed: Smoothed,
    from_filter: TrajectoryMeans | None,
    warnings: Iterable[str],
    versions: dict[str, str],
    mapper: Mapper,
) -> Posterior:
    window_posterior = infer_windows(observations, coupling_ms, mapper)
    tables = period_tables(observations, history.status, window_posterior, from_filter, settings.night)
    baseline = history.log_evidence if settings.periods_only else diagnostics.baseline_log_evidence(observations)
    posterior = Posterior(
        observations=observations,
        settings=settings,
        coupling_ms=coupling_ms,
        status=history.status,
        ess=history.ess,
        log_evidence=history.log_evidence,
        summary=smoothed.summary,
        silent_share=smoothed.silent_share,
        phi=smoothed.phi,
        theta=smoothed.theta,
        predicted_rr_ms=history.predicted_rr_ms,
        baseline_log_evidence=baseline,
        prior_phi=diagnostics.prior_properties(
            diagnostics.typical_atria(observations, settings), coupling_ms, settings.seed
        ),
        minutes=tables["minutes"],
        windows=tables["windows"],
        hours=tables["hours"],
        overall=tables["overall"],
        ladder=None,
        warnings=(),
        versions=versions,
        window_posterior=window_posterior,
    )
    unfamiliar = window_warnings(observations, coupling_ms, window_posterior)
    return replace(posterior, warnings=(*warnings, *unfamiliar, *diagnostics.fit_warnings(posterior)))
