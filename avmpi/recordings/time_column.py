"""A table's column of times: plain numbers, elapsed time such as 1:02.250, times of day, or dates with times."""

import datetime
import re

import numpy as np
from numpy.typing import NDArray

from avmpi.errors import InputError
from avmpi.observations import Clock
from avmpi.recordings.series import time_unit
from avmpi.recordings.text_table import Score, Table

DAY_S = 86_400

_STAMP = re.compile(
    r"['\[]*(?:(\d{4}-\d\d-\d\d)[T ])?(?:(\d{1,4}):)?(\d{1,5}):(\d\d(?:[.,]\d+)?)(?:Z|([+-]\d\d):?(\d\d))?[\]']*",
    re.ASCII,
)


class TimeColumn:
    """Reads one column of a table, or of its chunks in turn. Dated times count from the first, which is the clock."""

    def __init__(self, first_chunk: Table, place: int) -> None:
        self.place = place
        self.stamped = any(":" in cell for cell in first_chunk.columns[place][:5])
        self.unit = "s" if self.stamped else time_unit(first_chunk.names[place])
        self.clock: Clock | None = None
        self._origin_s: float | None = None
        self._day_zero: int | None = None
        self._latest_s = self._carried_s = 0.0

    def read(self, table: Table, score: Score | None = None) -> NDArray[np.float64]:
        if not self.stamped:
            return table.numbers(self.place, complete=True, score=score)
        seconds = np.empty(len(table))
        for row, cell in enumerate(table.text(self.place)):
            try:
                seconds[row] = self._seconds(cell)
            except ValueError:
                raise InputError(
                    f"{table.where(row)}: {cell[:40]!r} is not a time such as 2024-01-31 13:05:00.250 or 1:02.250. "
                    "Write the times that way, or as seconds."
                ) from None
        return seconds

    def _seconds(self, cell: str) -> float:
        if not (match := _STAMP.fullmatch(cell)):
            raise ValueError
        date, hours, minutes, seconds, zone_hours, zone_minutes = match.groups()
        total = 3600 * int(hours or 0) + 60 * int(minutes) + float(seconds.replace(",", "."))
        if date is None:
            if total + self._carried_s < self._latest_s - DAY_S + 600:  # a time of day, passing midnight
                self._carried_s += DAY_S
            self._latest_s = total + self._carried_s
            return self._latest_s
        if hours is None:  # a date with hours and minutes only: the seconds were lost in a spreadsheet
            raise ValueError
        day = datetime.date.fromisoformat(date).toordinal()
        if self._day_zero is None:
            if total >= DAY_S:
                raise ValueError
            self._day_zero = day
            self.clock = datetime.datetime.fromordinal(day) + datetime.timedelta(seconds=total)
        if zone_hours:
            total -= 3600 * int(zone_hours) + 60 * int(zone_hours[0] + zone_minutes)
        if self._origin_s is None:
            self._origin_s = total
        return (day - self._day_zero) * DAY_S + total - self._origin_s
