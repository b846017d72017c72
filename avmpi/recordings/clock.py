"""Start times. Only what a file states is kept: nothing is filled in."""

import datetime
import re

from avmpi.observations import Clock


def time_of_day(text: str) -> datetime.time | None:
    """Read H:MM:SS, with or without a fraction."""
    if not (match := re.fullmatch(r"(\d{1,2}):(\d{1,2}):(\d{1,2})(?:[.,](\d+))?", text.strip(), re.ASCII)):
        return None
    try:
        return datetime.time(int(match[1]), int(match[2]), int(match[3]), int((match[4] or "").ljust(6, "0")[:6]))
    except ValueError:
        return None


def calendar_date(text: str, *layouts: str) -> datetime.date | None:
    for layout in layouts:
        try:
            return datetime.datetime.strptime(text.strip(), layout).date()
        except ValueError:
            continue
    return None


def start_clock(date: datetime.date | None, time: datetime.time | None) -> Clock | None:
    """A date without a time gives no clock: midnight would be an invention."""
    return time if date is None or time is None else datetime.datetime.combine(date, time)
