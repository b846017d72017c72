"""The commands that work on finished results."""

from pathlib import Path
from typing import Annotated

import typer

from avmpi.cli.options import Out
from avmpi.cli.session import session

Results = Annotated[Path, typer.Argument(metavar="RESULTS", help="The folder of a run or of a cohort.")]


def compare(
    results: Results,
    *,
    out: Out,
    by: Annotated[str | None, typer.Option(metavar="COLUMN", help="The list's column of groups or visits.")] = None,
    pair: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column that names the patient.")] = None,
    periods: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV of phase with start and end, or with from and to.")
    ] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="LEVEL", help="What the others are compared with. Default: the first.")
    ] = None,
) -> None:
    """Compare groups, visits of the same patients, or periods within recordings. Nothing is estimated again."""
    with session(resumable=False) as job:
        from avmpi.cli.display import say
        from avmpi.findings.compare import compare_stored
        from avmpi.report.comparison_page import write_comparison
        from avmpi.report.comparison_text import comparison_lines

        def work() -> None:
            compared = compare_stored(results, by, pair, periods, reference, job.progress)
            write_comparison(compared, out)
            say(*comparison_lines(compared), f"Results are in {out}: open report.html, or read comparison.csv.")

        job.ranks.on_leader(work)


def report(folder: Results) -> None:
    """Build report.html and the figures again, of a run, a cohort or a fit."""
    with session(resumable=False) as job:
        from avmpi.cli.display import say
        from avmpi.findings.stored import is_cohort, open_cohort
        from avmpi.report import write_fit_report, write_report
        from avmpi.report.cohort_page import write_cohort_report
        from avmpi.store.fit_file import read_recording_fit
        from avmpi.store.fit_folder import stored_fit
        from avmpi.store.posterior_file import read_posterior

        def rebuild() -> None:
            if is_cohort(folder):
                say(*write_cohort_report(open_cohort(folder, job.progress)))
                return
            out = folder.parent if folder.is_file() else folder
            if (fitted := stored_fit(folder)) is not None:
                write_fit_report(read_recording_fit(fitted), out)
            else:
                write_report(read_posterior(folder), out)
            say(f"Wrote {out / 'report.html'}")

        job.ranks.on_leader(rebuild)
