"""A cohort as a batch: an ordinary run for each record, and a table of them all."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from avmpi.batch.cohort_list import Cohort, Entry
from avmpi.batch.runner import BatchOfRuns, Outcome, Task
from avmpi.pipeline.run import run_in
from avmpi.progress import Progress
from avmpi.store.batch_folder import CohortFolder
from avmpi.store.results import WriteReport

Publish = Callable[[Cohort, CohortFolder, Progress], Outcome]


def cohort_batch(
    cohort: Cohort, out: Path, write_report: WriteReport, publish: Publish, *, overwrite: bool = False
) -> BatchOfRuns:
    folder = CohortFolder(out)

    def task(entry: Entry) -> Task:
        finish = partial(
            run_in,
            folder.place_of(entry.member),
            entry.source,
            entry.settings,
            write_report=write_report,
            overwrite=overwrite,
        )
        return Task(entry.member, entry.settings, finish)

    def admit() -> list[str]:
        folder.admit(cohort.path, cohort.settings, [entry.member for entry in cohort.entries], overwrite=overwrite)
        return []

    return BatchOfRuns(folder, list(map(task, cohort.entries)), admit, partial(publish, cohort, folder))
