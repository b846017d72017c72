"""What `avmpi run --cohort` does and says."""

from collections import Counter
from pathlib import Path

from avmpi.batch.cohort import merge, run_cohort, run_part
from avmpi.batch.cohort_list import read_cohort
from avmpi.batch.cohort_table import Verdict
from avmpi.batch.study import Part
from avmpi.cli.summary import say
from avmpi.errors import InputError, Stopped
from avmpi.pipeline.job import Job
from avmpi.report import write_report
from avmpi.settings import Settings
from avmpi.store.cohort_folder import STATES

_MOST_NAMED = 20


def run_listed(listing: Path, out: Path, settings: Settings, job: Job, *, part: str | None, merge_only: bool) -> None:
    ranks = job.ranks
    share = None if part is None else ranks.on_leader(lambda: Part.parse(part))
    cohort = ranks.on_leader(lambda: read_cohort(listing, settings))
    ranks.on_leader(lambda: say(*cohort.notes))
    if share is not None:
        verdicts = run_part(cohort, out, *share, job, write_report)
        ranks.on_leader(lambda: _say_verdicts(verdicts, "When all parts have ended, --merge writes cohort.csv."))
    else:
        verdicts = merge(cohort, out, job) if merge_only else run_cohort(cohort, out, job, write_report)
        ranks.on_leader(lambda: _conclude(verdicts, out))


def _say_verdicts(verdicts: list[Verdict], closing: str) -> None:
    counts, troubled = Counter(each.status for each in verdicts), [each for each in verdicts if each.status != "done"]
    say("", ", ".join(f"{counts[state]:,} {state}" for state in STATES if counts[state] or state == "done") + ".")
    say(*(f"  {each.name}: {each.status}. {each.reason}" for each in troubled[:_MOST_NAMED]))
    if len(troubled) > _MOST_NAMED:
        say(f"  and {len(troubled) - _MOST_NAMED:,} more.")
    if warned := sum(each.has_warnings for each in verdicts):
        say(f"Warning: {warned:,} of the results have warnings. Read the table's column of that name.")
    say(closing)


def _conclude(verdicts: list[Verdict], out: Path) -> None:
    _say_verdicts(verdicts, f"Wrote {out / 'cohort.csv'}")
    if absent := sum(each.status in ("unfinished", "missing") for each in verdicts):
        raise Stopped(
            f"The table lacks {absent:,} of {len(verdicts):,} results. Submit the array again, or run the command "
            "without --merge."
        )
    if all(each.status == "failed" for each in verdicts):
        raise InputError("Every record failed. Mend what the reasons name, and run the same command again.")
