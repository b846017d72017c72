"""What the commands say about observations and results."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import PROPERTIES, Posterior, known_quantile
from avmpi.findings.changes import night_less_day
from avmpi.inference.periods import Interval
from avmpi.observations import STATUS_MEANINGS, Observations


def say(*lines: str) -> None:
    for line in lines:
        print(line, flush=True)


def _warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {warning}" for warning in warnings]


def _usage_lines(status: NDArray[np.str_], verb: str) -> list[str]:
    counts = Counter(status.tolist())
    used = counts.pop("ok", 0)
    lines = [f"{used:,} of {len(status):,} beats ({used / len(status):.1%}) {verb}." + (" Left out:" if counts else "")]
    return lines + [f"  {count:>7,} {name}: {STATUS_MEANINGS[name]}" for name, count in counts.most_common()]


def say_observed(observations: Observations) -> None:
    say(*observations.notes, *_warning_lines(observations.warnings))


def say_extracted(observations: Observations, out: Path) -> None:
    say_observed(observations)
    say(*_usage_lines(observations.status, "can be estimated"), f"Wrote the observations to {out}")


def say_result(posterior: Posterior, out: Path) -> None:
    periods_only = posterior.settings.periods_only
    verb = "were used" if periods_only else f"were estimated by the {posterior.observations.mode.upper()} filter"
    say("", *_usage_lines(posterior.status, verb))
    if (posterior.status == "ok").any():
        say("", *_estimate_lines(posterior))
    table = "windows.csv and hours.csv" if periods_only else "beats.csv"
    say("", *_warning_lines(posterior.warnings), f"Results are in {out}: open report.html, or read {table}.")


def _estimate_lines(posterior: Posterior) -> list[str]:
    whole, columns = posterior.overall, {}
    if not posterior.settings.periods_only:
        typical = (known_quantile(posterior.statistic(name), 0.5) for name in ("median", "q025", "q975"))
        columns["typical beat (95% region)"] = _interval_texts(Interval(*typical))
    columns["mean of all beats (95%)"] = _interval_texts(Interval(whole.mean[0], whole.q025[0], whole.q975[0]))
    if (change := night_less_day(posterior)) is not None:
        columns["night less day (95%)"] = _interval_texts(change, sign="+")
    columns["narrower than the prior"] = [f"{each:4.0%}" for each in posterior.narrowing]
    return _table_lines(columns)


def _interval_texts(interval: Interval, sign: str = "") -> list[str]:
    return [f"{mean:{sign}4.0f} ms ({low:{sign}.0f} to {high:{sign}.0f})" for mean, low, high in np.transpose(interval)]


def _table_lines(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """A row for each property."""
    rows = [("", *columns), *zip((name.upper() for name in PROPERTIES), *columns.values(), strict=True)]
    return [f"  {name:<6}{''.join(f'{cell:<28}' for cell in cells)}".rstrip() for name, *cells in rows]
