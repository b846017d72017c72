"""The still figures, in one style whatever the user's matplotlib settings are."""

import io
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from avmpi.errors import InputError
from avmpi.estimates import Posterior
from avmpi.report.figures.verdict import draw_verdicts
from avmpi.report.fit_figure import draw_fit
from avmpi.report.ladder_figure import draw_ladder
from avmpi.report.periods_figure import draw_periods
from avmpi.report.text.verdict import TOO_FEW
from avmpi.report.trends_figure import draw_trends
from avmpi.store.files import make_folder, write_atomically


def _draw_verdict(figure: Figure, posterior: Posterior) -> None:
    if not posterior.fits:
        raise InputError(f"{TOO_FEW} Give a longer stretch of AF.")
    draw_verdicts(figure, posterior.fits, posterior.observations.clock)


DRAWINGS: dict[str, Callable[[Figure, Posterior], None]] = {
    "trends": draw_trends,
    "fit": draw_fit,
    "ladder": draw_ladder,
    "periods": draw_periods,
    "verdict": _draw_verdict,
}
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,  # not bold: each further font takes a PDF 0.1 s to embed
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
}
_DPI = 200
_NO_DATE = {"pdf": {"CreationDate": None}}  # the same result gives the same bytes


class NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot, which would choose a backend for the whole process."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=100)


def _own_style() -> AbstractContextManager[Any]:
    return matplotlib.style.context(_STYLE, after_reset=True)


def kinds_of(posterior: Posterior) -> list[str]:
    """The figures of this result's report."""
    if posterior.settings.periods_only:
        return ["periods", "verdict"] if posterior.fits else ["periods"]
    lacking = {
        "ladder": posterior.ladder is None,
        "periods": posterior.window_posterior is None,
        "verdict": not posterior.fits,
    }
    return [kind for kind in DRAWINGS if not lacking.get(kind)]


def draw(kind: str, posterior: Posterior, figure: Figure | None = None) -> Figure:
    if kind not in DRAWINGS:
        raise InputError(f"There is no figure named {kind!r}. Choose one of: {', '.join(DRAWINGS)}.")
    if posterior.settings.periods_only and kind != "verdict":
        if kind not in ("trends", "periods"):
            raise InputError(f"The figure {kind!r} needs estimates of single beats. Estimate without periods_only.")
        kind = "periods"
    return figure_of(lambda own: DRAWINGS[kind](own, posterior), figure)


def figure_of(drawing: Callable[[Figure], None], figure: Figure | None = None) -> Figure:
    with _own_style():
        figure = NotebookFigure() if figure is None else figure
        drawing(figure)
    return figure


def write_figure(folder: Path, name: str, figure: Figure) -> bytes:
    """As PNG and PDF, in `figures` below the folder. Returns the PNG."""
    make_folder(folder / "figures")
    images = {extension: render(figure, extension) for extension in ("png", "pdf")}
    for extension, image in images.items():
        write_atomically(folder / "figures" / f"{name}.{extension}", [image], durable=False)
    return images["png"]


def render(figure: Figure, extension: str, dpi: int = _DPI) -> bytes:
    with _own_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a box stands for it, and the page has the name
        figure.savefig(file := io.BytesIO(), format=extension, dpi=dpi, metadata=_NO_DATE.get(extension))
    return file.getvalue()
