"""The recording's clock, and the stretch of it that is asked for by times of day."""

from dataclasses import replace

from avmpi.errors import InputError
from avmpi.observations import clock_offset_ms
from avmpi.recordings.recording import Recording
from avmpi.recordings.wording import span_text
from avmpi.settings import Settings
from avmpi.times_of_day import DAY_S, DailySpan, parse_clock, parse_time_of_day, time_of_day_text


def with_clock(recording: Recording, settings: Settings) -> Recording:
    """The file's own clock wins, so that one --clock cannot shift the records of a cohort that have theirs."""
    if settings.clock is None:
        return recording
    if recording.clock is None:
        note = f"The recording's time 0 is taken to be {settings.clock} by the clock."
        return replace(recording, clock=parse_clock(settings.clock), notes=(*recording.notes, note))
    unused = f"--clock {settings.clock} is not used: the file states that it began at {recording.clock}."
    return replace(recording, warnings=(*recording.warnings, unused))


def on_the_clock(recording: Recording, settings: Settings) -> tuple[Recording, Settings]:
    """The recording with its clock and a note of the stretch, and the settings with that as `start` and `duration`."""
    recording, by_clock = with_clock(recording, settings), settings.from_time or settings.to_time
    settings = replace(settings, clock=None)
    if recording.clock is None:
        if by_clock:
            raise InputError(
                f"{recording.name} does not say when it began, so --from and --to mean nothing. "
                "Give that time with --clock, or use --start and --duration."
            )
        return recording, settings
    began_s, end_s = clock_offset_ms(recording.clock) / 1000, recording.duration_ms / 1000
    if by_clock:
        start_s, stop_s = _stretch_s(recording.name, settings, began_s, end_s)
        note = (
            f"Analysing {time_of_day_text(round(began_s + start_s))} to {time_of_day_text(round(began_s + stop_s))} "
            f"by the clock: {span_text(stop_s - start_s)}, from {span_text(start_s)} after the recording's start."
        )
        duration = None if stop_s >= end_s else stop_s - start_s
        settings = replace(settings, from_time=None, to_time=None, start=round(start_s, 3), duration=duration)
    elif settings.start:
        note = (
            f"--start was read as {span_text(settings.start)} after the recording's start, which is "
            f"{time_of_day_text(round(began_s + settings.start))} by its clock. For a time of day, use --from."
        )
    else:
        return recording, settings
    return replace(recording, notes=(*recording.notes, note)), settings


def _stretch_s(name: str, settings: Settings, began_s: float, end_s: float) -> tuple[float, float]:
    """Where the recording holds the span more than once, the longest part is taken, and of equals the first."""
    if settings.from_time is None:
        length_s = (parse_time_of_day(settings.to_time) - began_s - settings.start) % DAY_S or DAY_S
        parts = [(settings.start, min(settings.start + length_s, end_s))]
    elif settings.to_time is None:
        start_s = (parse_time_of_day(settings.from_time) - began_s) % DAY_S
        parts = [(start_s, min(start_s + (settings.duration or end_s), end_s))]
    else:
        span = DailySpan(parse_time_of_day(settings.from_time), parse_time_of_day(settings.to_time))
        parts = span.occurrences(began_s, end_s)
    start_s, stop_s = max(parts, key=lambda part: round(part[1] - part[0], 3), default=(0.0, 0.0))
    if stop_s <= start_s:
        raise InputError(
            f"{name} runs from {time_of_day_text(round(began_s))} to {time_of_day_text(round(began_s + end_s))} by its "
            "clock, and the stretch that is asked for lies outside that. Choose times within it."
        )
    return start_s, stop_s
