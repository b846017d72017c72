"""report.html: one self-contained page."""

import html
import io
from pathlib import Path

from matplotlib.figure import Figure

from avmpi.estimates import PROPERTIES, Posterior
from avmpi.store.files import write_atomically


def write_report(posterior: Posterior, folder: Path) -> None:
    """The four trends with their regions."""
    figure, time_s = Figure(figsize=(10, 8), layout="constrained"), posterior.observations.time_ms / 1000
    for column, axes in enumerate(figure.subplots(len(PROPERTIES), sharex=True)):
        for low, high in (("q025", "q975"), ("q10", "q90")):
            axes.fill_between(
                time_s, *(posterior.statistic(name)[:, column] for name in (low, high)), color="C0", alpha=0.2
            )
        axes.plot(time_s, posterior.statistic("median")[:, column])
        axes.set_ylabel(f"{PROPERTIES[column].upper()} (ms)")
    axes.set_xlabel("Time (s)")
    figure.savefig(drawing := io.StringIO(), format="svg")
    warnings = "".join(f"<p>{html.escape(warning)}</p>" for warning in posterior.warnings)
    title = f"<h1>{html.escape(posterior.observations.name)}</h1><p>Medians, with 80% and 95% regions.</p>"
    write_atomically(
        folder / "report.html", f'<!doctype html><meta charset="utf-8">{title}{warnings}{drawing.getvalue()}'
    )
