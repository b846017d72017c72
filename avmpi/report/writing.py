"""Writing the page and the figures into a run's folder."""

from pathlib import Path

from avmpi.estimates import Posterior
from avmpi.report.figures import DRAWINGS, draw, kinds_of, render
from avmpi.report.page import page_html
from avmpi.store.files import explained, make_folder, write_atomically


def write_report(posterior: Posterior, folder: Path) -> None:
    """Write each figure as PDF and PNG, and last report.html, whose presence says that all is there."""
    make_folder(folder / "figures")
    pictures = {}
    for kind in DRAWINGS:
        png, pdf = (folder / "figures" / f"{kind}.{extension}" for extension in ("png", "pdf"))
        if kind not in kinds_of(posterior):
            for stale in (png, pdf):
                with explained(stale):
                    stale.unlink(missing_ok=True)
            continue
        figure = draw(kind, posterior)
        pictures[kind] = render(figure, "png")
        write_atomically(png, [pictures[kind]], durable=False)
        write_atomically(pdf, [render(figure, "pdf")], durable=False)
    write_atomically(folder / "report.html", [page_html(posterior, pictures).encode(errors="replace")])
