"""From trajectories to what is reported: each beat's statistics, and means over minutes, hours, day and night."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import PROPERTIES, STATISTICS, Periods
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.observations import Clock, Observations

MODE_BIN_MS = 5.0
DAY_HOURS = range(6, 22)
_QUANTILES = np.array([0.5, 0.025, 0.1, 0.9, 0.975])
# Beats times trajectories that a result keeps, which bounds its size at about 60 MB however long the recording is.
_KEPT_PHI, _KEPT_THETA = 2_400_000, 480_000
_PERIOD_TRAJECTORIES = 500


def summarise(phi: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """One beat's STATISTICS by property, and the share of samples left out because their pathway did not fire."""
    summary = np.full((len(PROPERTIES), len(STATISTICS)), np.nan, np.float32)
    ordered = np.sort(np.ascontiguousarray(phi.T), axis=1).astype(np.float64)
    fired = ordered.shape[1] - np.count_nonzero(np.isnan(ordered), axis=1)
    for row, values, count in zip(summary, ordered, fired.tolist(), strict=True):
        if count:
            values = values[:count]
            mode = (np.bincount((values / MODE_BIN_MS).astype(np.intp)).argmax() + 0.5) * MODE_BIN_MS
            median, *regions = np.interp(_QUANTILES * (count - 1), np.arange(count), values)
            mean = values.sum() / count
            row[:] = mode, median, mean, np.sqrt(np.square(values - mean).sum() / count), *regions
    return summary, (1 - fired / len(phi)).astype(np.float32)


def clock_offset_ms(clock: Clock | None) -> float:
    """From the midnight before the recording began; 0 without a clock."""
    return (
        0.0
        if clock is None
        else ((clock.hour * 60 + clock.minute) * 60 + clock.second) * 1000 + clock.microsecond / 1000
    )


def minute_of(observations: Observations) -> NDArray[np.int64]:
    """Each beat's minute: of the clock where there is one, and otherwise of the recording."""
    return ((observations.time_ms + clock_offset_ms(observations.clock)) // 60_000).astype(np.int64)


@dataclass
class Smoothed:
    """What is kept of a segment's trajectories, a row for each beat that it reports.

    Means over periods need whole trajectories, so their sums and counts are kept for each of `minutes`.
    """

    summary: NDArray[np.float32]
    silent_share: NDArray[np.float32]
    phi: NDArray[np.float32]
    theta: NDArray[np.float32]
    minutes: NDArray[np.int64]
    minute_sums: NDArray[np.float32]
    minute_counts: NDArray[np.int16]

    @classmethod
    def empty(cls, observations: Observations, beats: range, trajectories: int) -> Self:
        def unknown(*shape: int) -> NDArray[np.float32]:
            return np.full((len(beats), *shape), np.nan, np.float32)

        kept_phi, kept_theta = (
            min(max(kept // len(observations), 1), trajectories) for kept in (_KEPT_PHI, _KEPT_THETA)
        )
        rows = slice(beats.start, beats.stop)
        minutes = np.unique(minute_of(observations)[rows][observations.status[rows] == "ok"])
        by_minute = (len(minutes), min(trajectories, _PERIOD_TRAJECTORIES), len(PROPERTIES))
        return cls(
            unknown(len(PROPERTIES), len(STATISTICS)),
            unknown(len(PROPERTIES)),
            unknown(kept_phi, len(PROPERTIES)),
            unknown(kept_theta, PARAMETER_COUNT),
            minutes,
            np.zeros(by_minute, np.float32),
            np.zeros(by_minute, np.int16),
        )

    def add(self, row: int, minute: int, samples: NDArray[np.float32]) -> None:
        """Take in one beat's samples: theta first, the properties last."""
        phi = samples[:, -len(PROPERTIES) :]
        self.summary[row], self.silent_share[row] = summarise(phi)
        self.phi[row], self.theta[row] = phi[: self.phi.shape[1]], samples[: self.theta.shape[1], :PARAMETER_COUNT]
        place, followed = np.searchsorted(self.minutes, minute), phi[: self.minute_sums.shape[1]]
        fired = followed == followed
        self.minute_sums[place] += np.where(fired, followed, 0)
        self.minute_counts[place] += fired


class PeriodMeans:
    """Adds up the segments' minutes, in order."""

    def __init__(self, observations: Observations) -> None:
        self._observations, self._minute_of = observations, minute_of(observations)
        self._sums: dict[int, NDArray[np.float32]] = {}  # by minute: the sums, stacked on the counts

    def add(self, smoothed: Smoothed) -> None:
        for minute, sums, counts in zip(
            smoothed.minutes.tolist(), smoothed.minute_sums, smoothed.minute_counts, strict=True
        ):
            self._sums[minute] = self._sums.get(minute, np.float32(0)) + np.stack([sums, counts], dtype=np.float32)

    def tables(self, status: NDArray[np.str_]) -> tuple[Periods, Periods, Periods]:
        """Minutes, hours, and the whole with day and night. Periods without any beat are left out."""
        minutes = np.unique(self._minute_of).tolist()
        used = dict(
            zip(
                *(part.tolist() for part in np.unique(self._minute_of[status == "ok"], return_counts=True)), strict=True
            )
        )
        hours: dict[int, list[int]] = {}
        for minute in minutes:
            hours.setdefault(minute // 60 * 60, []).append(minute)
        overall = [("all", minutes[0], minutes)]
        if self._observations.clock is not None:
            for label, is_day in (("day", True), ("night", False)):
                members = [minute for minute in minutes if (minute // 60 % 24 in DAY_HOURS) == is_day]
                overall += [(label, members[0], members)] if members else []
        return (
            self._periods([(self._label(minute), minute, [minute]) for minute in minutes], used),
            self._periods([(self._label(first), first, members) for first, members in hours.items()], used),
            self._periods(overall, used),
        )

    def _label(self, minute: int) -> str:
        clock = self._observations.clock
        if isinstance(clock, datetime.datetime):
            midnight = datetime.datetime.combine(clock.date(), datetime.time())
            return f"{midnight + datetime.timedelta(minutes=minute):%Y-%m-%d %H:%M}"
        if clock is not None:
            return f"day {minute // 1440 + 1} {minute // 60 % 24:02}:{minute % 60:02}"
        return f"{minute // 60} h {minute % 60:02} min"

    def _periods(self, periods: Sequence[tuple[str, int, list[int]]], used: dict[int, int]) -> Periods:
        values = np.full((3, len(periods), len(PROPERTIES)), np.nan)
        for row, (_, _, members) in enumerate(periods):
            if present := [self._sums[minute] for minute in members if minute in self._sums]:
                sums, counts = sum(present[1:], present[0].astype(np.float64))
                for column in np.flatnonzero(counts.any(axis=0)):
                    fired = counts[:, column] > 0
                    means = sums[fired, column] / counts[fired, column]
                    values[:, row, column] = means.mean(), *np.quantile(means, [0.025, 0.975])
        return Periods(
            np.array([label for label, _, _ in periods]),
            np.array([first * 60_000.0 for _, first, _ in periods]) - clock_offset_ms(self._observations.clock),
            np.array([sum(used.get(minute, 0) for minute in members) for _, _, members in periods]),
            *values,
        )
