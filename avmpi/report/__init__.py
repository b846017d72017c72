"""Figures and the HTML page, from stored results alone."""

from pathlib import Path

from avmpi.estimates import Posterior


def write_report(posterior: Posterior, folder: Path) -> None:
    """Matplotlib and Plotly are imported only here, so that ranks which draw nothing never open their files."""
    from avmpi.report import writing

    writing.write_report(posterior, folder)
