"""The commands, gathered."""

import importlib.metadata
from typing import Annotated

import typer

from avmpi.cli import analysis, bench, findings, operations, review, studies

app = typer.Typer(
    help="Beat-by-beat refractory periods and conduction delays of the AV node during atrial fibrillation.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"avmpi {importlib.metadata.version('avmpi')}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    pass


for command in (analysis.run, analysis.extract, review.review, analysis.smooth, findings.compare, findings.report):
    app.command()(command)
app.command()(bench.bench)
app.command()(studies.simulate)
for command in (operations.plan, operations.status, operations.doctor):
    app.command()(command)
app.add_typer(studies.study, name="study")
