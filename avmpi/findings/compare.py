"""Which comparison is asked for, of which stored results."""

from pathlib import Path

from avmpi.errors import InputError
from avmpi.findings.comparison import Compared
from avmpi.findings.levels import compare_levels
from avmpi.findings.phases import compare_phases
from avmpi.findings.stored import is_cohort, open_cohort, open_run
from avmpi.progress import Progress


def compare_stored(
    path: Path, by: str | None, pair: str | None, periods: Path | None, reference: str | None, progress: Progress
) -> Compared:
    if (by is None) == (periods is None):
        raise InputError("Give either --by COLUMN, to compare groups or visits, or --periods FILE, to compare periods.")
    if not is_cohort(path) and (by or pair):
        raise InputError(
            f"{path} holds no cohort, which --by and --pair need. Give the folder of `avmpi run --cohort`."
        )
    records = open_cohort(path, progress) if is_cohort(path) else open_run(path)
    if periods is not None:
        return compare_phases(records, periods, pair, reference, progress)
    assert by is not None
    return compare_levels(records, by, pair, reference)
