"""Figures and the HTML page, from stored results alone."""

from avmpi.report.writing import write_report

__all__ = ["write_report"]
