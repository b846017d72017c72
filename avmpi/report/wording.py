"""Numbers and tables as text, for the terminal and the pages alike."""

import math
from collections.abc import Mapping, Sequence

from avmpi.findings.quantities import SHOWN
from avmpi.findings.rhythm import Measure
from avmpi.report.legend import QUANTITY_LABELS
from avmpi.times_of_day import time_of_day_text

MARK = "*"
FOOTNOTE = f"{MARK} Mostly the prior: the data say little about this. Do not report it as a finding."

PERIOD_LABELS = {"all": "Mean of all beats", "day": "Mean by day", "night": "Mean at night"}
MEASURE_LABELS = {
    "mean_ms": "Mean of all beats (ms)",
    "mesor_ms": "Cosinor: mesor (ms)",
    "amplitude_ms": "Cosinor: amplitude (ms)",
    "acrophase_h": "Cosinor: time of the peak",
    "night_less_day_ms": "Night less day (ms)",
    "variability": "Short-term variability (KS)",
}
_FORMS = {"night_less_day_ms": "+.0f", "variability": ".2f"}


def value_text(value: float, form: str = ".0f") -> str:
    return "\N{EN DASH}" if math.isnan(value) else f"{value:z{form}}" if form[0] != "+" else f"{value:+z{form[1:]}}"


def interval_text(estimate: float, low: float, high: float, form: str = ".0f") -> str:
    bounds = "" if math.isnan(low + estimate) else f" ({value_text(low, form)} to {value_text(high, form)})"
    return value_text(estimate, form) + bounds


def hour_text(hour: float) -> str:
    return time_of_day_text(60 * round(60 * hour))


def measure_text(name: str, estimate: float, low: float, high: float) -> str:
    if name != "acrophase_h":
        return interval_text(estimate, low, high, _FORMS.get(name, ".0f"))
    return "no clear peak" if math.isnan(low) else f"{hour_text(estimate)} ({hour_text(low)} to {hour_text(high)})"


def rhythm_cells(rhythm: Mapping[str, Measure]) -> dict[str, list[tuple[str, bool]]]:
    """By measure's label: each shown quantity's text, and whether it is informed."""
    return {
        MEASURE_LABELS[name]: [(measure_text(name, *(bound[q] for bound in interval)), informed[q]) for q in SHOWN]
        for name, (_, interval, informed) in rhythm.items()
    }


def rhythm_lines(rhythm: Mapping[str, Measure]) -> list[str]:
    cells = rhythm_cells(rhythm)
    rows = [[label, *(text + MARK * (not informed) for text, informed in own)] for label, own in cells.items()]
    return aligned([["With 95% intervals", *(QUANTITY_LABELS[q].short for q in SHOWN)], *rows])


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]
