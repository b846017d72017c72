"""Beats in text: the beats table that avmpi writes, and lists of RR intervals or beat times."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from avmpi.errors import InputError
from avmpi.observations import STATUSES
from avmpi.recordings.formats.wfdb.annotations import BEAT_KINDS, SYMBOLS
from avmpi.recordings.recording import BeatList, Recording
from avmpi.recordings.series import Series, beat_likeness, chain_intervals, check_rising, in_milliseconds, named_role
from avmpi.recordings.text.decoding import MISSING
from avmpi.recordings.text.intervals_and_times import agreement
from avmpi.recordings.text.layout import column_key
from avmpi.recordings.text.table import Table, holds_values, read_table
from avmpi.recordings.text.time_column import TimeColumn
from avmpi.recordings.wording import span_text
from avmpi.settings import Settings

SHORTEST_MEDIAN_MS = 20.0  # times closer than this are not in ms
DROPOUT_MS = 2000.0  # a phone's timestamps jitter by less
STAMP_SLIP_S = 10.0  # and may step back by this much, when it stamps a batch of beats
LATEST_START_MS = 1e11  # three years: larger times count from an epoch, not from the recording's start

_OPTICAL = re.compile(r"(^|_)(pp|ppi|ppg|pulse|bvp|optical)(_|$)")
_F_WAVES = {"aa_mean_ms": (50, 1000), "aa_sd_ms": (0, 500), "sqi": (-np.inf, 1)}  # what `observe` accepts


def beats_table(table: Table) -> Recording:
    """A table with `time_ms`, and perhaps `status` and the f-wave values."""
    time_ms, doubts = _finest_times(table)
    f_waves, warnings = _f_waves(table)
    warnings += doubts
    aa_mean_ms, aa_sd_ms, sqi = map(f_waves.get, _F_WAVES)
    status = None
    if "status" in table:
        words = ["ok" if cell.lower() in MISSING else column_key(cell) for cell in table.text("status")]
        if (row := next((row for row, word in enumerate(words) if word not in STATUSES), None)) is not None:
            raise InputError(
                f"{table.where(row)}: {table.text('status')[row][:40]!r} is not a status. "
                f"Use one of {', '.join(STATUSES)}, or rename the column."
            )
        status = np.array(words)
    beats = BeatList(time_ms=time_ms, status=status, aa_mean_ms=aa_mean_ms, aa_sd_ms=aa_sd_ms, sqi=sqi)
    used = [name for name in ("time_ms", "status", *_F_WAVES) if name in table]
    ignored = [
        name for name in table.names if name and column_key(name) not in used and named_role(name) != "intervals"
    ]
    note = f"Columns used: {', '.join(used)}" + (f"; ignored: {', '.join(ignored)[:200]}." if ignored else ".")
    return Recording(
        name=table.path.stem, format="a beats table", beats=beats, files=(table.path,), notes=(note,), warnings=warnings
    )


def _finest_times(table: Table) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    """time_ms, unless it is rounded more coarsely than the RR intervals beside it; and warnings."""
    places = [place for place, name in enumerate(table.names) if named_role(name) == "intervals"]
    if len(places) != 1 or len(table) < 3 or not holds_values(table, places[0]):
        return _times(table), ()
    time_ms, rr = (
        table.numbers("time_ms", complete=True, score=beat_likeness),
        table.numbers(places[0], score=beat_likeness),
    )
    both = agreement(time_ms, rr * (1000 if np.nanmedian(rr) < 20 else 1))
    if not both.holds:
        return _times(table), (f"{both.warning}. The times are used; check the file.",)
    if both.time_step_ms <= max(both.rr_step_ms, 1):
        return _times(table), ()
    refined_ms = np.cumsum([time_ms[0], *np.where(both.agrees, both.own_ms, np.diff(time_ms))])
    columns = [
        list(map(repr, refined_ms.tolist())) if at == table.place("time_ms") else each
        for at, each in enumerate(table.columns)
    ]
    return _times(replace(table, columns=columns)), (
        f"time_ms is rounded to {both.time_step_ms:g} ms, so the beats follow the finer {table.names[places[0]][:40]}.",
    )


def atrial_times(path: Path) -> NDArray[np.float64]:
    return _times(read_table(path, required=("time_ms",)))


def _times(table: Table) -> NDArray[np.float64]:
    def score(values: NDArray[np.float64]) -> float:
        return int(np.count_nonzero((np.diff(values) >= SHORTEST_MEDIAN_MS) & (np.diff(values) < 60_000)))

    time_ms = table.numbers("time_ms", complete=True, score=score)
    check_rising(Series(table.path, "time_ms", time_ms, table.where))
    if len(time_ms) > 1 and (step := float(np.median(np.diff(time_ms)))) < SHORTEST_MEDIAN_MS:
        raise InputError(
            f"The values of time_ms in {table.path} lie about {step:.3g} apart, which is too close for milliseconds. "
            "If they are seconds, multiply them by 1000."
        )
    if np.abs(time_ms).max() >= LATEST_START_MS:
        raise InputError(
            f"time_ms in {table.path} reaches {np.abs(time_ms).max():.4g}, which is over three years. "
            "Count the times from the recording's start."
        )
    return time_ms


def _f_waves(table: Table) -> tuple[dict[str, NDArray[np.float64]], tuple[str, ...]]:
    """The f-wave columns. A few impossible values are failed fits, and count as unknown; many are a wrong unit."""
    columns = {name: table.numbers(name, score=partial(_share_within, name)) for name in _F_WAVES if name in table}
    failed = np.zeros(len(table), bool)
    for name, values in columns.items():
        bad = np.flatnonzero(~np.isnan(values) & ~_within(name, values))
        if len(bad) > np.count_nonzero(~np.isnan(values)) / 4:
            raise InputError(
                f"{table.where(bad[0])}: {name} is {values[bad[0]]:g}, outside {_F_WAVES[name][0]:g} to "
                f"{_F_WAVES[name][1]:g}. Check its unit, and leave it empty where it is unknown."
            )
        failed[bad] = True
    if not failed.any():
        return columns, ()
    return {name: np.where(failed, np.nan, values) for name, values in columns.items()}, (
        f"{failed.sum():,} row(s) of {table.path.name}, the first on line {table.lines[int(failed.argmax())]}, hold "
        "f-wave values that no atrium gives; they count as unknown.",
    )


def _within(name: str, values: NDArray[np.float64]) -> NDArray[np.bool_]:
    return np.isfinite(values) & (values >= _F_WAVES[name][0]) & (values <= _F_WAVES[name][1])


def _share_within(name: str, values: NDArray[np.float64]) -> float:
    return float(_within(name, values).mean())


def series_beats(series: Series, role: str, settings: Settings, name: str) -> Recording:
    """Beats from one list of times or intervals, and nothing else."""
    values_ms, note = in_milliseconds(series, role, settings)
    if role == "times":
        return _from_epoch(Recording(name=name, format="beat times", beats=BeatList(time_ms=values_ms), notes=(note,)))
    end_ms, after_gap, warnings = chain_intervals(values_ms)
    beats = _chained(end_ms, after_gap, None)
    return Recording(name=name, format="RR intervals", beats=beats, notes=(note,), warnings=tuple(warnings))


def time_list(table: Table, place: int, settings: Settings) -> Recording:
    """Beat times in column `place`, with their types where a column holds WFDB's symbols."""
    column, symbols = TimeColumn(table, place), _symbols(table)
    values = column.read(table, beat_likeness)
    rows = np.arange(len(table)) if symbols is None else np.flatnonzero(np.isin(symbols, list(BEAT_KINDS)))
    title = "time (s)" if column.stamped else table.names[place]
    series = Series(table.path, title, values[rows], lambda row: table.where(rows[row]))
    recording = series_beats(series, "times", settings, table.path.stem)
    assert recording.beats is not None
    beats = replace(recording.beats, kind=None if symbols is None else _kinds(symbols[rows]))
    return replace(recording, beats=beats, clock=column.clock, files=(table.path,))


def interval_list(table: Table, place: int, time_place: int | None, settings: Settings) -> Recording:
    """RR intervals in column `place`. A column of times shows where beats are missing."""
    series = Series(table.path, table.names[place], table.numbers(place, score=beat_likeness), table.where)
    rr_ms, note = in_milliseconds(series, "intervals", settings)
    end_ms, after_gap, warnings = chain_intervals(rr_ms)
    first_ms, clock = 0.0, None
    if time_place is not None:
        column = TimeColumn(table, time_place)
        known = np.flatnonzero(rr_ms > 0)
        stamps = column.read(table, beat_likeness)[known]
        clock = column.clock if known[0] == 0 else None
        first_ms, lost_ms, finest_ms, doubts = _lost_time(table, known, stamps, rr_ms[known], exact=not column.stamped)
        breaks = np.diff(lost_ms, prepend=0) > 0
        end_ms[known] = np.cumsum(finest_ms) + first_ms + lost_ms
        after_gap[known] |= breaks
        warnings = [warning.partition(" Each")[0] for warning in warnings]  # the times give the unknown lengths
        warnings += doubts
        if breaks.any():
            warnings.append(
                f"The times show {breaks.sum():,} gap(s) between the intervals, {span_text(lost_ms[-1] / 1000)} in "
                "all; true times are kept."
            )
    if "blocker" in table and (blocked := table.numbers("blocker") == 1).any():
        after_gap |= blocked
        warnings.append(f"The sensor marks {blocked.sum():,} intervals as invalid; they count as gaps.")
    if _OPTICAL.search(column_key(table.names[place])):
        warnings.append(
            "These are optical pulse intervals, not RR intervals from an ECG. A pulse sensor misses weak beats in AF "
            "and shifts the others, so the estimates may be far off."
        )
    beats = _chained(end_ms, after_gap, _symbols(table), first_ms)
    return _from_epoch(
        Recording(
            name=table.path.stem,
            format="RR intervals",
            beats=beats,
            clock=clock,
            files=(table.path,),
            notes=(note,),
            warnings=tuple(warnings),
        )
    )


def _lost_time(
    table: Table, rows: NDArray[np.intp], stamps: NDArray[np.float64], rr_ms: NDArray[np.float64], *, exact: bool
) -> tuple[float, NDArray[np.float64], NDArray[np.float64], list[str]]:
    """The first beat's time, the time that has passed outside the intervals by each row, the intervals from the finer
    column, and warnings."""
    steps = np.diff(stamps)
    if len(bad := np.flatnonzero(steps < (0 if exact else -STAMP_SLIP_S))):
        raise InputError(f"{table.where(rows[bad[0] + 1])}: the time runs backward. Sort the rows by time.")
    if not len(steps) or not steps.sum() > 0:
        return 0.0, np.zeros(len(rows)), rr_ms, []
    # The intervals give the unit of the times.
    to_ms = float(np.median(rr_ms)) / float(np.median(steps) if np.median(steps) > 0 else steps.mean())
    to_ms = min((1e3, 1.0, 1e-3, 1e-6), key=lambda factor: abs(np.log(factor / to_ms)))
    both = agreement(stamps * to_ms, rr_ms)
    excess_ms, least_gap_ms = steps * to_ms - both.own_ms, max(100, 1.5 * max(both.time_step_ms, both.rr_step_ms))
    if both.holds and both.time_step_ms <= 100 and excess_ms.min() > -least_gap_ms:
        lost_ms = np.append(0, np.cumsum(np.where(excess_ms > least_gap_ms, excess_ms, 0)))
        if both.rr_step_ms > max(both.time_step_ms, 1):
            finer_ms = np.where(both.agrees, steps * to_ms, both.own_ms)
            rr_ms = np.append(rr_ms[0], finer_ms) if both.times_end_intervals else np.append(finer_ms, rr_ms[-1])
        first_ms = stamps[0] * to_ms - rr_ms[0] * both.times_end_intervals
        return max(0.0, first_ms) if exact else 0.0, lost_ms, rr_ms, []
    # Times of arrival, often in batches: only a lag that stays is a dropout.
    lag_ms, jumps_ms = stamps * to_ms - np.cumsum(rr_ms), np.zeros(len(rows))
    rises_ms = np.diff(lag_ms, prepend=lag_ms[0])
    for row in sorted(np.flatnonzero(rises_ms > DROPOUT_MS).tolist(), key=lambda row: -rises_ms[row]):
        near = slice(max(0, row - 15), row + 15)
        before, after = np.split(lag_ms[near] - np.cumsum(jumps_ms[near]), [row - near.start])
        if min(np.median(after) - np.median(before), after.min() - before.min()) > DROPOUT_MS:
            jumps_ms[row] = min(rises_ms[row], after.min() - before.min())
    lost_ms = np.cumsum(jumps_ms)
    if abs(lag_ms[-1] - lag_ms[0] - lost_ms[-1]) > 0.2 * rr_ms.sum() + 10_000:
        raise InputError(
            f"The times and the RR intervals in {table.path} disagree on how long it lasts. "
            "Name the column to trust with --variable."
        )
    doubted = exact and steps.min() > 0 and np.mean(np.abs(rises_ms)) > 300 + both.time_step_ms
    return 0.0, lost_ms, rr_ms, [f"{both.warning}. The intervals are used; check the file."] * bool(doubted)


def _chained(
    end_ms: NDArray[np.float64], after_gap: NDArray[np.bool_], symbols: NDArray[np.str_] | None, first_ms: float = 0.0
) -> BeatList:
    """A row's label is that of the beat that ends its interval."""
    known = np.isfinite(end_ms)
    return BeatList(
        time_ms=np.append(first_ms, end_ms[known]),
        after_gap=np.append(False, after_gap[known]) if after_gap[known].any() else None,
        kind=None if symbols is None else _kinds(np.append("Q", symbols[known])),
    )


def _symbols(table: Table) -> NDArray[np.str_] | None:
    """The one column that holds beat labels such as N and V, if there is one."""
    columns = (table.text(place) for place in range(len(table.names)) if "N" in map(str.strip, table.columns[place]))
    labels = [cells for cells in columns if all(len(cell) <= 1 and cell in SYMBOLS + "XU" for cell in set(cells))]
    return np.array([cell if cell in SYMBOLS and cell else "Q" for cell in labels[0]]) if len(labels) == 1 else None


def _kinds(symbols: NDArray[np.str_]) -> NDArray[np.str_]:
    return np.array([BEAT_KINDS.get(symbol, "unknown") for symbol in symbols.tolist()])


def _from_epoch(recording: Recording) -> Recording:
    if recording.beats is None or recording.beats.time_ms[0] < LATEST_START_MS:
        return recording
    origin_ms = recording.beats.time_ms[0]
    note = f"The times start at {origin_ms:.0f} ms, as if from an epoch, so they are counted from the first beat."
    beats = replace(recording.beats, time_ms=recording.beats.time_ms - origin_ms)
    return replace(recording, beats=beats, notes=(*recording.notes, note))
