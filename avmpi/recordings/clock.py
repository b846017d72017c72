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


def compact_clock(text: str) -> datetime.datetime | None:
    """YYYYMMDDHHMMSS.FFF, as in DICOM and HL7. A time zone after it is dropped, since the time is the local one."""
    if not (match := re.match(r"(\d{8})(\d\d)(\d\d)(\d\d)?(\.\d+)?", text.strip(), re.ASCII)):
        return None
    date, time = (
        calendar_date(match[1], "%Y%m%d"),
        time_of_day(f"{match[2]}:{match[3]}:{match[4] or 0}{match[5] or ''}"),
    )
    return datetime.datetime.combine(date, time) if date and time else None


def written_clock(text: str) -> Clock | None:
    """A time of day anywhere in the text, with its date unless that could be of either month, as 01/02/2024 could."""
    if not (match := re.search(r"(?<![\d:])(\d\d?):(\d\d)(:\d\d(?:[.,]\d+)?)?(?:\s?([ap])\.?m)?", text, re.IGNORECASE)):
        return None
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    day = re.search(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}", text[: match.start()])
    written = re.sub(r"\D", "-", day[0]) if day else ""
    dates = {calendar_date(written, layout) for layout in ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y")} - {None}
    return start_clock(dates.pop() if len(dates) == 1 else None, time_of_day(f"{hour}:{match[2]}{match[3] or ':0'}"))


def serial_day(days: float, day_0: datetime.datetime) -> datetime.datetime | None:
    """As spreadsheets count time, to the millisecond."""
    return day_0 + datetime.timedelta(milliseconds=round(days * 86_400_000)) if 1 < days < 200_000 else None
