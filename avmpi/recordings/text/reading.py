"""Tell what a table holds, from its header and its numbers: a signal, RR intervals or beat times."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from avmpi.errors import InputError
from avmpi.recordings.leads import check_size, split_unit
from avmpi.recordings.recording import Recording
from avmpi.recordings.sampling import LONGEST_STEP_S, SECONDS_PER_UNIT, is_time_axis
from avmpi.recordings.series import Series, beat_likeness, named_role, series_role, time_unit
from avmpi.recordings.text.beat_lists import beats_table, interval_list, time_list
from avmpi.recordings.text.decoding import MISSING
from avmpi.recordings.text.layout import Layout, column_key, find_layout, find_named_layout
from avmpi.recordings.text.signals import read_text_signal, stated_rate
from avmpi.recordings.text.table import Table, head_lines, holds_values, read_rows, table_chunks
from avmpi.recordings.text.time_column import TimeColumn
from avmpi.settings import Settings

WIDEST_UNNAMED = 20  # with more columns than this, and few rows, time runs along the rows

_OF_BEATS = re.compile(r"(?<![a-z])(r-?ri?|ibi|kubios|hrv)(?![a-z])", re.IGNORECASE)


def read_text(path: Path, settings: Settings, *, beats_only: bool = False) -> Recording:
    lines = head_lines(path)
    layout = find_named_layout(lines, ("time_ms",)) or find_layout(path, lines)
    if not layout.numeric:
        raise InputError(
            f"{path} has no rows of numbers below line {layout.skip}. Give a signal, RR intervals or beat times, "
            "with one row to a line."
        )
    head = next(table_chunks(path, layout))
    if len(layout.names) >= max(WIDEST_UNNAMED, 4 * len(head)) and not any(layout.names[1:]):
        return _one_row(head, settings)
    with_rate = settings
    if settings.rate is None and (rate_hz := stated_rate(layout)):
        check_size(path, 1, rate_hz, 0)
        with_rate = replace(settings, rate=max(1.0, rate_hz))
    # Above a list of beats, a rate is that of the ECG behind them, and is no sign of a signal.
    role, places, time_place = _choose(head, settings if _OF_BEATS.search(layout.preamble) else with_rate)
    if role == "signal":
        if beats_only:
            raise InputError(
                f"{path} holds a signal, not beats. Give it as the record, without --beats; "
                "if it does hold beats, give --series intervals or --series times."
            )
        return read_text_signal(path, layout, places, time_place, with_rate)
    table = read_rows(path, layout)
    in_samples = (settings.unit or time_unit(layout.names[places[0]])) == "samples"
    settings = with_rate if in_samples else settings
    if role == "intervals":
        return interval_list(table, places[0], time_place, settings)
    if column_key(layout.names[places[0]]) == "time_ms" and settings.unit in (None, "ms"):
        return beats_table(table)
    return time_list(table, places[0], settings)


def _one_row(row: Table, settings: Settings) -> Recording:
    """A list of beats on one line, as MATLAB writes a row vector."""
    cells = [column[0] for column in row.columns if column[0].strip()]
    table = Table(row.path, replace(row.layout, names=("",)), [cells], [row.lines[0]] * len(cells))
    role = _single(table, 0, settings) if len(row) == 1 else "signal"
    if role == "signal":
        raise InputError(f"In {row.path}, time runs along the rows. Transpose it, so that each sample has a line.")
    return interval_list(table, 0, None, settings) if role == "intervals" else time_list(table, 0, settings)


def _choose(head: Table, settings: Settings) -> tuple[str, list[int], int | None]:
    """What the table holds, in which columns, and which column times them."""
    numeric = [place for place in range(len(head.names)) if _is_measured(head, place)]
    roles = {place: named_role(head.names[place]) for place in numeric}
    if "time_ms" in head:
        roles[head.place("time_ms")] = "times"
    if not roles:
        raise InputError(f"{head.where(0)}: no column holds mostly numbers. Give one value for each beat or sample.")
    for place in numeric[:2] if len(roles) > 1 else ():
        if roles[place] is None:
            axis = "times" if _stamped(head, place) else _unnamed_axis(head, place)
            roles[place] = None if axis == "times" and "times" in roles.values() else axis
    times = sorted((place for place in roles if roles[place] == "times"), key=lambda place: _time_rank(head, place))
    others = [place for place in roles if roles[place] not in ("times", "counter")]
    if len(roles) == 1 and not times:
        others = list(roles)
    time_place = times[0] if times else None

    if settings.variable:
        others = [_named_column(head, name) for name in _requested(head, settings.variable)]
        time_place = None if time_place in others else time_place
    elif time_place is not None and (not others or settings.series == "times"):
        if settings.series in (None, "times"):
            return "times", [time_place], None
        others, time_place = [time_place], None

    sampled = time_place is not None and _is_sampled(head, time_place, settings, [roles.get(p) for p in others])
    if others and (settings.series == "signal" or (sampled and settings.series is None)):
        return "signal", others, time_place
    if settings.variable and len(others) == 1:
        return _single(head, others[0], settings), others, None
    if time_place is not None and column_key(head.names[time_place]) == "time_ms" and settings.series is None:
        return "times", [time_place], None
    intervals = [place for place in others if roles.get(place) == "intervals"]
    if len(intervals) == 1 and settings.series != "times":
        return _single(head, intervals[0], settings), intervals, time_place
    if time_place is not None and not intervals:
        if len(others) == 1 and (settings.series == "intervals" or _are_steps(head, time_place, others[0])):
            return "intervals", others, time_place
        if settings.series is None:
            return "times", [time_place], None
    if len(others) == 1:
        role = _single(head, others[0], settings)
        return role, others, _counter(roles) if role == "signal" else None
    if others and not intervals and settings.series is None:
        if any(roles.get(place) == "signal" for place in others):
            return "signal", others, _counter(roles)
        unrated = replace(settings, rate=None)
        looks = [series_role(_series(head, place), unrated, beats_expected=True) for place in others]
        if looks[0] == "times":
            steps = len(others) == 2 and _are_steps(head, *others)
            return ("intervals", others[1:], others[0]) if steps else ("times", others[:1], None)
        if "signal" in looks:
            return "signal", others, _counter(roles)
    raise InputError(
        f"It is unclear which column of {head.path} to read: {_listed(head.layout, list(roles))}. "
        "Name one with --variable, or give --series signal to read them all as leads."
    )


def _is_measured(head: Table, place: int) -> bool:
    """A column that is named as data counts even if it starts empty or is misspelled, so that it is never dropped."""
    if holds_values(head, place) or len(head.names) == 1:
        return True
    role, cells = named_role(head.names[place]), [c for c in head.text(place)[:100] if c.lower() not in MISSING]
    if not cells:
        return role == "signal" or bool(re.fullmatch(r"[Vv]1", head.names[place]))
    return role in ("signal", "intervals") and sum(cell.lstrip("(-")[:1].isdigit() for cell in cells) > len(cells) / 2


def _counter(roles: dict[int, str | None]) -> int | None:
    return next((place for place in roles if roles[place] == "counter"), None)


def _series(head: Table, place: int) -> Series:
    return Series(head.path, head.names[place], head.numbers(place, score=beat_likeness), head.where)


def _single(head: Table, place: int, settings: Settings) -> str:
    if _stamped(head, place):
        return "times"
    return series_role(_series(head, place), settings, beats_expected=bool(_OF_BEATS.search(head.layout.preamble)))


def _stamped(head: Table, place: int) -> bool:
    return TimeColumn(head, place).stamped


def _unnamed_axis(head: Table, place: int) -> str | None:
    values = _series(head, place).values
    if not is_time_axis(values):
        return None
    return "counter" if np.median(np.diff(values)) == 1 and values[0] % 1 == 0 else "times"


def _time_rank(head: Table, place: int) -> tuple[bool, bool]:
    """A recorder's own count is steadier than the time of day at which a phone got the samples."""
    return column_key(head.names[place]) != "time_ms", _stamped(head, place)


def _steps(head: Table, place: int) -> tuple[np.ndarray, str | None]:
    column = TimeColumn(head, place)
    return np.diff(
        column.read(head, lambda values: np.count_nonzero(np.diff(values) >= 0) + beat_likeness(values))
    ), column.unit


def _is_sampled(head: Table, place: int, settings: Settings, other_roles: list[str | None]) -> bool:
    """Whether the times are those of samples rather than of beats."""
    steps, unit = _steps(head, place)
    if not len(steps) or "intervals" in other_roles or any(name in head for name in ("status", "aa_mean_ms", "sqi")):
        return False
    step = float(np.median(np.abs(steps)))
    if "signal" in other_roles and (unit not in SECONDS_PER_UNIT or settings.rate):
        return True
    if unit in SECONDS_PER_UNIT:
        return step * SECONDS_PER_UNIT[unit] <= LONGEST_STEP_S
    return step <= LONGEST_STEP_S or (step <= 1000 * LONGEST_STEP_S and is_time_axis(np.cumsum(steps)))


def _are_steps(head: Table, time_place: int, place: int) -> bool:
    """Whether a column with no telling name holds the intervals between the times."""
    steps, values = _steps(head, time_place)[0], _series(head, place).values
    return len(steps) > 0 and any(
        np.mean(np.isclose(steps * factor, own, rtol=0.02)) >= 0.7
        for factor in (1, 1000)
        for own in (values[1:], values[:-1])
    )


def _requested(head: Table, variable: str) -> list[str]:
    return [variable] if variable in head else [name.strip() for name in variable.split(",")]


def _named_column(head: Table, name: str) -> int:
    for titles in (head.names, [split_unit(title)[0] for title in head.names]):
        if len(places := [p for p, title in enumerate(titles) if title and column_key(title) == column_key(name)]) == 1:
            return places[0]
    if name.isdecimal() and len(name) < 6 and 1 <= int(name) <= len(head.names):
        return int(name) - 1
    raise InputError(
        f"{head.path} has no single column named {name!r}. "
        f"Give --variable one of these names or numbers: {_listed(head.layout, range(len(head.names)))}."
    )


def _listed(layout: Layout, places: list[int] | range) -> str:
    return ", ".join(f"{place + 1} ({layout.names[place][:40] or 'no name'})" for place in places[:30])
