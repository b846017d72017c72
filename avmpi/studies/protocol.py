"""A protocol: which stretches of which records belong to which phase."""

import itertools
import math
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.errors import InputError
from avmpi.recordings.text.decoding import MISSING
from avmpi.recordings.text.layout import is_value
from avmpi.recordings.text.table import Table, read_table
from avmpi.settings import parse_seconds

COLUMNS = ("record", "phase", "start", "end")
MOST_ROWS, MOST_PHASES = 20_000, 50


class Stretch(NamedTuple):
    """From `start_s` to just before `end_s`, counted from the recording's start. `where` is its place in the file."""

    phase: str
    start_s: float
    end_s: float
    where: str = ""

    def holds(self, time_ms: NDArray[np.float64], margin_s: float = 0.0) -> NDArray[np.bool_]:
        return (time_ms >= 1000 * (self.start_s - margin_s)) & (time_ms < 1000 * (self.end_s + margin_s))


@dataclass(frozen=True)
class Protocol:
    """`phases` are in the order in which they first appear. A record may have several stretches of one phase."""

    phases: tuple[str, ...]
    stretches: dict[Path, list[Stretch]]


def phase_key(name: str) -> str:
    """Capitals, spacing, a closing full stop and the way an accent is stored do not tell phases apart."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def read_protocol(path: Path) -> Protocol:
    """Records lie relative to the file. Times are seconds, or text such as 90s, 10m or 1:30:00."""
    table = read_table(path, COLUMNS)
    if len(table) > MOST_ROWS:
        raise InputError(f"{path} has {len(table):,} rows; the limit is {MOST_ROWS:,}. Split it.")
    for column in COLUMNS:
        if "" in (cells := table.text(column)):
            raise InputError(f"{table.where(cells.index(''))}: {column} has no value. Fill it in, or remove the row.")
    phases: dict[str, str] = {}
    stretches: dict[Path, list[Stretch]] = {}
    rows = zip(table.text("record"), table.text("phase"), _seconds(table, "start"), _seconds(table, "end"), strict=True)
    for row, (record, phase, start_s, end_s) in enumerate(rows):
        if end_s <= start_s:
            raise InputError(
                f"{table.where(row)}: the phase ends at {end_s:g} s, but starts at {start_s:g} s. "
                "Count both from the recording's start."
            )
        stretch = Stretch(phases.setdefault(phase_key(phase), phase), start_s, end_s, table.where(row))
        stretches.setdefault(located(record, path.parent), []).append(stretch)
    if not 2 <= len(phases) <= MOST_PHASES:
        raise InputError(
            f"{path} names {len(phases)} phase(s). Give from 2 to {MOST_PHASES}, the one to compare with first."
        )
    return Protocol(tuple(phases.values()), stretches)


def located(cell: str, folder: Path) -> Path:
    return folder / (cell if (folder / cell).exists() else cell.replace("\\", "/"))


def _seconds(table: Table, column: str) -> list[float]:
    cells = table.text(column)
    # Plain numbers are read together, since only together do they show what a comma in them means.
    is_plain = [is_value(cell) and ":" not in cell and cell.lower() not in MISSING for cell in cells]
    columns = list(table.columns)
    columns[table.place(column)] = [cell if plain else "" for cell, plain in zip(cells, is_plain, strict=True)]
    seconds = Table(table.path, table.layout, columns, table.lines).numbers(column).tolist()
    for row, cell in enumerate(cells):
        try:
            seconds[row] = seconds[row] if is_plain[row] else parse_seconds(cell)
        except ValueError:
            seconds[row] = math.nan
        if not 0 <= seconds[row] < math.inf:
            raise InputError(
                f"{table.where(row)}: {cell[:40]!r} in {column} is not a time since the recording's start. "
                "Write it as 90, 90s, 10m, 2h or 1:30:00."
            )
    return seconds


def check_stretches(stretches: list[Stretch], record_s: float) -> None:
    """Those of one record must lie inside it, and apart."""
    slack_s = 5.0  # a list of beats ends with its last one
    for stretch in stretches:
        if stretch.start_s >= record_s or stretch.end_s > record_s + slack_s:
            raise InputError(
                f"{stretch.where}: the phase ends at {stretch.end_s:g} s, and the record at {record_s:.0f} s. "
                "Count in seconds from the recording's start, not by the clock."
            )
    for earlier, later in itertools.pairwise(sorted(stretches, key=lambda stretch: stretch.start_s)):
        if later.start_s < earlier.end_s:
            raise InputError(
                f"{later.where}: {later.phase} starts at {later.start_s:g} s, before {earlier.phase} of the same "
                f"record ends at {earlier.end_s:g} s. Correct one of them."
            )
