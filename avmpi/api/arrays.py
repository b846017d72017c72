"""Arrays and tables in memory, as recordings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from avmpi.errors import InputError
from avmpi.observations import checked_times, observe
from avmpi.recordings import BeatList, Recording, from_arrays
from avmpi.recordings.series import Series, named_role
from avmpi.recordings.text.beat_lists import SHORTEST_MEDIAN_MS, series_beats
from avmpi.settings import Settings

_BEAT_COLUMNS = ("status", "aa_mean_ms", "aa_sd_ms", "sqi")


def in_memory(source: Any, settings: Settings) -> Recording:
    """A signal if the settings say so or give its rate, and otherwise beats."""
    is_table = isinstance(source, Mapping) or hasattr(source, "columns")
    columns = {str(name): source[name] for name in getattr(source, "columns", source)} if is_table else None
    volts = settings.unit in ("V", "mV", "uV")
    if settings.series == "signal" or (not settings.series and (volts or (settings.rate and not settings.unit))):
        return _signal(source, columns, settings)
    return _series(source, settings) if columns is None else _table(columns, settings)


def atrial_times(atrial: ArrayLike) -> NDArray[np.float64]:
    atrial_ms = checked_times(atrial, "atrial")
    if len(atrial_ms) < 2 or np.median(np.diff(atrial_ms)) < SHORTEST_MEDIAN_MS:
        raise InputError("The atrial times are too few or too close together. Give them in ms, whatever unit= says.")
    return atrial_ms


def _signal(source: Any, columns: dict[str, Any] | None, settings: Settings) -> Recording:
    if settings.rate is None:
        raise InputError("A signal needs its sampling rate. Give rate= in Hz.")
    if columns is None:
        return from_arrays(source, settings.rate, unit=settings.unit or "mV")
    leads = {name: values for name, values in columns.items() if named_role(name) not in ("times", "counter")}
    return from_arrays(list(leads.values()), settings.rate, names=list(leads), unit=settings.unit or "mV")


def _series(source: Any, settings: Settings) -> Recording:
    advice = "Give beat times in ms; RR intervals with series='intervals'; or a signal with rate= in Hz."
    try:
        if np.asarray(source).dtype.kind not in "fiuO":  # dates and durations would become nanoseconds
            raise TypeError
        values = np.squeeze(np.ma.filled(np.ma.asarray(source, dtype=np.float64), np.nan))
    except (TypeError, ValueError):
        raise InputError(f"The {type(source).__name__} given does not hold plain numbers. {advice}") from None
    if values.ndim != 1 or (not settings.series and np.count_nonzero(np.diff(values) < 0) > len(values) / 10):
        raise InputError(f"The values, of shape {values.shape}, are not one row of rising times. {advice}")
    role, unit = settings.series or "times", settings.unit or "ms"
    series = Series("the array", "", values, lambda index: f"At index {index}")
    try:
        recording = series_beats(series, role, replace(settings, unit=unit), "beats")
    except InputError as error:
        raise InputError(f"{error} In Python, the flags are keywords, such as unit='s'.") from None
    if np.asarray(source).dtype.kind in "iu" and role == "times" and not settings.unit:
        doubt = (
            "The beat times are integers, and are read as ms. If they are sample numbers, as R-peak detectors return, "
            "give unit='samples' and rate=. If they are ms, unit='ms' ends this warning."
        )
        recording = replace(recording, warnings=(*recording.warnings, doubt))
    return replace(recording, notes=(f"Read an array of {len(values):,} {recording.format} in {unit}.",))


def _table(columns: dict[str, Any], settings: Settings) -> Recording:
    if "time_ms" not in columns or settings.series == "intervals" or settings.unit not in (None, "ms"):
        raise InputError(
            f"A table of beats needs the column time_ms, with times in ms; this has: {', '.join(columns)[:200]}. "
            "For RR intervals or another unit give one column alone, and for a signal give rate= in Hz."
        )
    recording = _series(columns["time_ms"], replace(settings, unit="ms"))
    assert recording.beats is not None
    given = {name: columns[name] for name in _BEAT_COLUMNS if name in columns}
    checked = observe(recording.beats.time_ms, pause_ms=np.inf, **given)  # pauses are for the extraction to judge
    beats = BeatList(time_ms=checked.time_ms, **{name: getattr(checked, name) for name in given})
    note = f"Read a table of {len(checked):,} beats. Columns used: {', '.join(['time_ms', *given])}."
    return replace(recording, format="a beats table", beats=beats, notes=(note,))
