"""Running a cohort's records on groups of ranks, so that a bad one fails alone. Collective over the job's ranks."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from avmpi.batch.cohort_list import Cohort, Entry
from avmpi.batch.cohort_table import Verdict, write_table
from avmpi.errors import InputError, Stopped, is_shared_by_all
from avmpi.inference.segments import group_count
from avmpi.pipeline.job import Job
from avmpi.pipeline.run import WriteReport, noting_progress, run_in
from avmpi.pipeline.sharing import Tasks, share_out
from avmpi.pipeline.warm_up import warm_up
from avmpi.progress import ESTIMATING, silent
from avmpi.store.cohort_folder import CohortFolder
from avmpi.store.files import make_folder
from avmpi.store.lock import locked
from avmpi.store.run_folder import RunFolder
from avmpi.timing import Stopwatch

RUNNING, CHECKING = "Running records", "Checking earlier records"


def run_cohort(cohort: Cohort, out: Path, job: Job, write_report: WriteReport) -> list[Verdict]:
    """Finish every record, and write cohort.csv. A run that has to stop writes the table of what it has."""
    try:
        run_part(cohort, out, 1, 1, job, write_report)
    except Stopped:
        with contextlib.suppress(Stopped):  # a full disk: the first message says so
            merge(cohort, out, replace(job, progress=silent))
        raise
    return merge(cohort, out, job)


def merge(cohort: Cohort, out: Path, job: Job) -> list[Verdict]:
    """Write cohort.csv from the results that are there."""
    return job.ranks.on_leader(lambda: write_table(cohort, _admitted(cohort, out), job.progress))


def run_part(cohort: Cohort, out: Path, number: int, count: int, job: Job, write_report: WriteReport) -> list[Verdict]:
    """Finish every `count`th record, from the one of this `number`, counted from 1."""
    folder, entries = CohortFolder(out), cohort.entries[number - 1 :: count]
    launch = RunFolder(folder.part(number, count))

    def prepare() -> list[bool]:
        _admitted(cohort, out)
        make_folder(launch.path)
        held.enter_context(locked(launch.path))
        return [folder.state(entry.member)[0] in ("done", "failed") for entry in entries]

    def run_all(stage: str, chosen: list[Entry], done_before: int) -> None:
        def work(task: int, group: Job, report: Callable[[float], None]) -> None:
            _run_record(chosen[task], folder, group, report, write_report)

        if chosen:
            largest = max((entry.settings for entry in chosen), key=lambda settings: settings.particles)
            groups = min(group_count(len(chosen), job.ranks.size, largest), len(chosen))
            share_out(Tasks(stage, [1] * len(chosen), done_before), work, groups, launch.path / "claims", job)

    with contextlib.ExitStack() as held:
        ended = job.ranks.on_leader(prepare)
        job = noting_progress(launch, job)
        fresh, earlier = (
            [
                entry
                for entry, has_ended in zip(entries, ended, strict=True)
                if has_ended == wanted and not entry.problem
            ]
            for wanted in (False, True)
        )
        if fresh:
            warm_up(job)
        # New work comes first, so that every launch gets somewhere. The rest may have been mended, changed or damaged.
        run_all(RUNNING, fresh, len(entries) - len(fresh))
        run_all(CHECKING, earlier, 0)
        job.ranks.on_leader(lambda: launch.clean_up(keep_checkpoints=False))
    return job.ranks.on_leader(lambda: [Verdict(entry.name, *folder.state(entry.member), False) for entry in entries])


def _admitted(cohort: Cohort, out: Path) -> CohortFolder:
    folder = CohortFolder(out)
    folder.admit(cohort.path, cohort.settings, [entry.member for entry in cohort.entries])
    return folder


def _run_record(
    entry: Entry, folder: CohortFolder, group: Job, report: Callable[[float], None], write_report: WriteReport
) -> None:
    def progress(stage: str, done: float, total: float) -> None:
        report(done / total if stage == ESTIMATING else 0.0)

    member, ranks, failure = entry.member, group.ranks, ""
    ranks.on_leader(lambda: folder.forget(member) if folder.state(member)[0] == "failed" else None)
    try:
        own_job = replace(group, progress=progress, watch=Stopwatch())
        run_in(folder.run_of(member).path, entry.source, entry.settings, own_job, write_report)
    except Stopped:
        raise
    except Exception as error:
        failure = _reason(error)
        if ranks.size > 1 and not is_shared_by_all(error):
            folder.note(member, failure)  # the group cannot go on, but the next launch runs this record last
            raise
    ranks.on_leader(lambda: folder.note(member, failure))


def _reason(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer particles, or more memory."
    return f"A fault in avmpi ({type(error).__name__}: {error}). Run this record alone to see where."
