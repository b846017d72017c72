"""A table's column of times: plain numbers, elapsed time such as 1:02.250, times of day, or dates with times."""

import datetime
import re
from dataclasses import replace
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from avmpi.errors import InputError
from avmpi.observations import Clock
from avmpi.recordings.series import time_unit
from avmpi.recordings.text.table import Score, Table
from avmpi.times_of_day import DAY_S

_STAMP = re.compile(
    r"['\[]*(?:(?P<date>[-/.\w ]{8,11}?)[T ])?(?:(?P<hours>\d{1,4}):)?(?P<minutes>\d{1,5}):"
    r"(?P<seconds>\d\d(?:[.,]\d+)?)"
    r"(?:Z|(?P<zone>[+-]\d\d:?\d\d)| (?P<half>[AaPp])[Mm]| (?P<date_after>[\d/]{8,10}))?[\]']*",
    re.ASCII,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")


class TimeColumn:
    """Reads one column of a table, or of its chunks in turn. Dated times count from the first, which is the clock."""

    def __init__(self, first_chunk: Table, place: int) -> None:
        self.place = place
        self.stamped = any(":" in cell for cell in first_chunk.columns[place][:5])
        self.unit = "s" if self.stamped else time_unit(first_chunk.names[place])
        self.clock: Clock | None = None
        cells = first_chunk.text(place)[:2000]
        self._only_firsts = bool(cells[0]) and cells.count("") > 0.7 * len(cells)  # of each packet have a time
        self._last_cell = ""
        self._origin_s: float | None = None
        self._first_day: datetime.datetime | None = None
        self._latest_s = self._carried_s = 0.0

    def read(self, table: Table, score: Score | None = None) -> NDArray[np.float64]:
        if self._only_firsts:
            table = self._filled(table)
        if not self.stamped:
            return table.numbers(self.place, complete=True, score=score)
        seconds = np.empty(len(table))
        for row, cell in enumerate(table.text(self.place)):
            try:
                seconds[row] = self._seconds(cell)
            except (ValueError, OverflowError):
                raise InputError(
                    f"{table.where(row)}: {cell[:40]!r} is not a time such as 2024-01-31 13:05:00.250 or 1:02.250. "
                    "Write the times that way, or as seconds."
                ) from None
        return seconds

    def _filled(self, table: Table) -> Table:
        cells = list(accumulate(table.text(self.place), lambda last, cell: cell or last, initial=self._last_cell))[1:]
        self._last_cell = cells[-1]
        return replace(table, columns=[cells if at == self.place else each for at, each in enumerate(table.columns)])

    def _seconds(self, cell: str) -> float:
        if not (match := _STAMP.fullmatch(cell)):
            raise ValueError
        date, hours = match["date"] or match["date_after"], int(match["hours"] or 0)
        if match["half"]:
            hours = hours % 12 + 12 * (match["half"] in "Pp")
        total = 3600 * hours + 60 * int(match["minutes"]) + float(match["seconds"].replace(",", "."))
        if date and (match["hours"] is None or total >= DAY_S):  # as when a spreadsheet has dropped the seconds
            raise ValueError
        # 01/02/2024 may be either month, so such dates give only the time of day.
        year_first = _YEAR_FIRST.fullmatch(date or "")
        day = datetime.datetime(int(year_first[1]), int(year_first[2]), int(year_first[3])) if year_first else None
        if date and self.clock is None:
            start = (day or datetime.datetime.min) + datetime.timedelta(seconds=total)
            self.clock, self._first_day = start if day else start.time(), day
        if zone := match["zone"]:
            total -= 3600 * int(zone[:3]) + 60 * int(zone[0] + zone[-2:])
        if day and self._first_day:
            self._carried_s = (day - self._first_day).total_seconds()
        elif total + self._carried_s < self._latest_s - DAY_S + 600:  # past midnight
            self._carried_s += DAY_S
        self._latest_s = total + self._carried_s
        if self._origin_s is None:
            self._origin_s = self._latest_s if date else 0.0
        return self._latest_s - self._origin_s
