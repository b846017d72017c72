"""A whole run in a folder: begun, resumed, or found to be done."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from avmpi.cluster.helping import with_helpers
from avmpi.errors import InputError
from avmpi.estimates import Posterior
from avmpi.inference.particle.segments import cut, group_count
from avmpi.mapping import Mapper
from avmpi.observations import Observations
from avmpi.pipeline.estimation import estimate_in
from avmpi.pipeline.feasibility import check_feasible
from avmpi.pipeline.fitting import fit_typical_windows
from avmpi.pipeline.job import Job, cores_of, noting_progress, stoppable_progress, versions
from avmpi.pipeline.source import Source
from avmpi.settings import Settings
from avmpi.signals import extract
from avmpi.simd.compiling import cpu_name
from avmpi.store.checkpoints import discard_segments
from avmpi.store.files import NEURAL_SINCE_FORMAT, make_folder
from avmpi.store.lock import locked
from avmpi.store.observations_file import read_observations, write_observations
from avmpi.store.posterior_file import read_posterior
from avmpi.store.results import WriteReport, write_observation_tables, write_results
from avmpi.store.run_folder import RunFolder, input_hash


@dataclass(frozen=True)
class Outcome:
    """Only the leader has the posterior."""

    posterior: Posterior | None
    was_done: bool


def run_in(
    out: Path,
    source: Source,
    settings: Settings,
    job: Job,
    write_report: WriteReport,
    on_observed: Callable[[Observations], None] = lambda _: None,
    *,
    overwrite: bool = False,
) -> Outcome:
    """Analyse `source` into `out`. The leader calls `on_observed` before the long part begins.

    With `overwrite`, a run of other input or settings gives way, once the new input has proved usable.
    """
    folder = RunFolder(out)
    done: list[Posterior] = []

    def prepare(mapper: Mapper) -> Observations | None:
        recording = source.read(settings)
        identity = input_hash(recording.files)
        make_folder(out)
        held.enter_context(locked(out))
        observations = None
        if overwrite and folder.holds_another(identity, settings):
            with job.watch("extraction"):
                observations = extract(recording, settings, stoppable_progress(job), mapper)
            check_feasible(observations, settings, job.ranks)
            folder.begin_anew(identity, settings, spared=recording.files)
        record = folder.admit(identity, settings)
        folder.tidy()
        if record is not None and record["state"] == "done":
            with contextlib.suppress(InputError):  # a damaged result is computed again
                done.append(read_posterior(folder.posterior))
            if done:
                write_results(out, done[0], write_report, only_missing=True)
                folder.clean_up(keep_checkpoints=record["settings"]["keep_checkpoints"])
                return None
        if (observations := observations or read_observations(folder.observations)) is None:
            with job.watch("extraction"):
                observations = extract(recording, settings, stoppable_progress(job), mapper)
        check_feasible(observations, settings, job.ranks)
        write_observation_tables(out, observations, mapper, overwrite=record is not None)
        if record is not None:
            observations = _without_outdated(folder, observations, settings, record["format_version"])
        folder.update(
            settings,
            state="unfinished",
            input=str(source),
            source=source.as_json(),
            input_sha256=identity,
            mode=observations.mode,
            method=settings.method,
        )
        make_folder(folder.checkpoints)
        write_observations(folder.observations, observations)
        on_observed(observations)
        return observations

    job = noting_progress(out, job)
    with contextlib.ExitStack() as held:
        if (observations := with_helpers(job.ranks, prepare, cores_of(settings))) is None:
            return Outcome(done[0] if done else None, was_done=True)
        return _finish(folder, observations, settings, job, write_report)


def smooth_in(
    out: Path,
    changes: dict[str, Any],
    job: Job,
    write_report: WriteReport,
    on_observed: Callable[[Observations], None] = lambda _: None,
) -> Outcome:
    """Draw a run's trajectories again, with `changes` to its trajectories or to how it is executed."""
    folder = RunFolder(out)

    def prepare() -> tuple[Observations, Settings]:
        if (record := folder.record()) is None:
            raise InputError(f"{out} holds no run. Give the folder of a run made with --keep-checkpoints.")
        held.enter_context(locked(out))
        before = Settings(**record["settings"])
        if before.periods_only:
            raise InputError(f"{out} holds periods only, and no beats to smooth. Run without --periods-only instead.")
        observations = read_observations(folder.observations)
        if not before.uses_particles:  # it needs no checkpoints, since it draws its trajectories anew in seconds
            observations = observations or read_posterior(folder.posterior).observations
        elif not before.keep_checkpoints or observations is None:
            raise InputError(f"{out} holds no checkpoints. Run the analysis in a new folder with --keep-checkpoints.")
        settings = replace(replace(before, threads=None, ranks_per_segment=None, wall_time=None), **changes)
        folder.tidy()
        noted = _without_outdated(folder, observations, settings, record["format_version"])
        folder.update(settings, state="unfinished")
        if noted is not observations:
            on_observed(noted)
        return noted, settings

    job = noting_progress(out, job)
    with contextlib.ExitStack() as held:
        return _finish(folder, *job.ranks.on_leader(prepare), job, write_report)


def _without_outdated(folder: RunFolder, observations: Observations, settings: Settings, version: int) -> Observations:
    """Discard what an earlier release's `auto` saved in a folder of this format version, and add a note of that."""
    if settings.uses_particles or version >= NEURAL_SINCE_FORMAT:
        return observations
    discard_segments(folder.checkpoints)
    note = (
        f"This run was begun with the drift auto of avmpi 0.{version}.0, which was another method. "
        "It is computed again, by the neural method."
    )
    return replace(observations, notes=(*observations.notes, note))


def _finish(
    folder: RunFolder, observations: Observations, settings: Settings, job: Job, write_report: WriteReport
) -> Outcome:
    posterior = estimate_in(folder.checkpoints, observations, settings, job)
    with job.watch("fitting"):
        fits = fit_typical_windows(folder.checkpoints / "fits", observations, settings, job)
    posterior = None if posterior is None else replace(posterior, fits=fits)
    phases, cpus = job.ranks.allgather(dict(job.watch.seconds)), sorted(set(job.ranks.allgather(cpu_name())))
    if posterior is not None and len(cpus) > 1:
        mixed = (
            f"The ranks ran on different kinds of CPU ({', '.join(cpus)}). The result is sound, but the same seed will "
            "not give the very same numbers again. For that, ask for nodes of one kind."
        )
        posterior = replace(posterior, warnings=(*posterior.warnings, mixed))

    def publish(mapper: Mapper) -> None:
        assert posterior is not None
        began = time.perf_counter()
        write_results(folder.path, posterior, write_report, mapper)
        segments = len(cut(observations, settings)) if settings.uses_particles else 0
        seconds = {phase: max(each.get(phase, 0.0) for each in phases) for phase in set().union(*phases)}
        folder.update(
            state="done",
            versions=versions(),
            cpu=cpu_name(),
            cpus=cpus,
            mpi_library=job.ranks.library,
            ranks=job.ranks.size,
            threads=cores_of(settings),
            segments=segments,
            groups=group_count(segments, job.ranks.size, settings),
            coupling_ms=posterior.coupling_ms,
            seconds_by_phase={name: round(value, 3) for name, value in sorted(seconds.items())}
            | {"output": round(time.perf_counter() - began, 3)},
            beats_by_status=dict(Counter(posterior.status.tolist())),
            notes=observations.notes,
            warnings=posterior.warnings,
        )
        folder.clean_up(keep_checkpoints=settings.keep_checkpoints)

    with_helpers(job.ranks, publish)
    return Outcome(posterior, was_done=False)
