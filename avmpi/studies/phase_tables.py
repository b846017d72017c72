"""From each record's phase means to the tests, tables and figures of the phases study."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from avmpi.batch.study import Findings, Kept
from avmpi.errors import InputError
from avmpi.estimates import PROPERTIES, SDS_IN_95
from avmpi.studies.drawing import GREY, colour, literal, panels, png
from avmpi.studies.protocol import phase_key
from avmpi.studies.statistics import p_text, shapiro_p, wilcoxon_p

FILES = ("phase-means.csv", "differences.csv", "tests.csv", "repeats.csv", "paired.png", "differences.png")
LEVEL = 0.05
FEWEST_FOR_A_TEST = 6  # with fewer, no outcome gives a two-sided Wilcoxon p under the level
_ALTERNATIVES = {"lower": "less", "higher": "greater", "different": "two-sided"}
_MOST_DRAWN = 6
_NORMAL_QUANTILES = ndtri((np.arange(2000) + 0.5) / 2000)


class Subject(NamedTuple):
    """A record or a simulated patient. Those of one `repeat` are tested together."""

    run: str
    label: str
    repeat: int = 1


class Question(NamedTuple):
    """`expected` holds "lower" or "higher" by phase and property, where the test is one-sided."""

    phases: Sequence[str]
    statistic: str
    expected: Mapping[tuple[str, str], str]


def directions(claims: Sequence[str], phases: Sequence[str]) -> dict[tuple[str, str], str]:
    """Read claims of the form [PHASE:][PROPERTY:]DIRECTION. What one leaves out, it claims for all."""
    later, expected = {phase_key(phase): phase for phase in phases[1:]}, dict[tuple[str, str], str]()
    for claim in claims:
        *parts, direction = phase_key(claim).split(":")
        names = [parts.pop().strip()] if parts and parts[-1].strip() in PROPERTIES else list(PROPERTIES)
        direction, phase = direction.strip(), ":".join(parts).strip()
        if direction not in ("lower", "higher") or (phase and phase not in later):
            raise InputError(
                f"--expect is {claim!r}. Write [PHASE:][PROPERTY:]lower or higher, with a phase after the first "
                f"({', '.join(phases[1:])}) and a property among {', '.join(PROPERTIES)}."
            )
        for key in itertools.product([later[phase]] if phase else phases[1:], names):
            if expected.setdefault(key, direction) != direction:
                raise InputError(f"--expect says that {key[1]} in {key[0]} is both lower and higher. Keep one.")
    return expected


def phase_findings(question: Question, subjects: Sequence[Subject], kept: Mapping[str, Kept]) -> Findings:
    subjects = [subject for subject in subjects if subject.run in kept]
    rows = [row for subject in subjects for row in _difference_rows(question, subject, kept[subject.run])]
    if not rows:
        raise InputError(
            f"No record has estimated beats both in {question.phases[0]} and in a later phase. "
            "Give all phases of a patient the same record, and check their times."
        )
    means = pd.DataFrame(row for subject in subjects for row in _mean_rows(question, subject, kept[subject.run]))
    differences = pd.DataFrame(rows)
    tests = _tests(question, differences)
    tables = {"phase-means.csv": means, "differences.csv": differences, "tests.csv": tests}
    first = means[means["repeat"] == means["repeat"].min()]
    figures, few = {"paired.png": _paired_figure(question, first)}, len(subjects) < FEWEST_FOR_A_TEST
    if len(subjects) <= _MOST_DRAWN:
        figures["differences.png"] = _posterior_figure(question, subjects, kept)
    against = f"against {question.phases[0]}, in ms"
    if means["repeat"].nunique() > 1:
        tables["repeats.csv"] = shown = _over_repeats(tests, differences)
        title = f"Changes {against}, and how many trials found one at p < {LEVEL}:"
    else:
        tables = {name: table.drop(columns="repeat") for name, table in tables.items()}
        shown = tables["differences.csv" if few else "tests.csv"]
        title = f"Too few records for a test. Each one's posterior change {against}:" if few else f"Changes {against}:"
    tables["tests.csv"] = _with_p_as_text(tables["tests.csv"])
    text = _with_p_as_text(shown).to_string(index=False, float_format="{:.1f}".format, na_rep="")
    empty = means[means.beats == 0]
    gaps = [f"Warning: {row.record} has no estimated beat in {row.phase}." for row in empty.head().itertuples()]
    return Findings(tables, figures, [title, text, *gaps])


def _with_p_as_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: table[name].map(p_text) for name in table if name.endswith("_p")})


def _mean_rows(question: Question, subject: Subject, kept: Kept) -> list[dict[str, object]]:
    return [
        {"repeat": subject.repeat, "record": subject.label, "phase": phase}
        | {name: kept[name][i] for name in ("beats", "left_out", "rr_ms")}
        | dict(zip(PROPERTIES, kept[question.statistic][i], strict=True))
        for i, phase in enumerate(question.phases)
    ]


def _difference_rows(question: Question, subject: Subject, kept: Kept) -> list[dict[str, object]]:
    """The change of the phase mean, and the posterior of the change in the property's own mean."""
    rows = []
    for (i, phase), (j, name) in itertools.product(list(enumerate(question.phases))[1:], enumerate(PROPERTIES)):
        change = kept[question.statistic][i, j] - kept[question.statistic][0, j]
        _, low, high = kept["changes"][i, :, j].tolist()
        if not math.isnan(change + low):
            row = {"repeat": subject.repeat, "record": subject.label, "phase": phase, "property": name}
            row |= {"change": change, "posterior_median": (low + high) / 2, "q025": low, "q975": high}
            row["higher_percent"] = 100 * np.mean(_quantiles(kept, i, j) > 0)
            rows.append(row | ({"true_change": kept["truth"][i, j] - kept["truth"][0, j]} if "truth" in kept else {}))
    return rows


def _quantiles(kept: Kept, phase: int, column: int) -> np.ndarray:
    """Evenly spaced ones of the change, taken to be normal within its 95% interval."""
    _, low, high = kept["changes"][phase, :, column]
    quantiles = (low + high + _NORMAL_QUANTILES / SDS_IN_95 * (high - low)) / 2
    return quantiles[~np.isnan(quantiles)]


def _tests(question: Question, differences: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (repeat, phase, name), group in differences.groupby(["repeat", "phase", "property"], sort=False):
        claim = question.expected.get((phase, name), "different")
        rows.append(
            {"repeat": repeat, "phase": phase, "property": name, "records": len(group)}
            | {"mean_change": group.change.mean(), "sd": group.change.std(), "shapiro_p": shapiro_p(group.change)}
            | {"claim": claim, "wilcoxon_p": wilcoxon_p(group.change, _ALTERNATIVES[claim])}
        )
    return pd.DataFrame(rows)


def _over_repeats(tests: pd.DataFrame, differences: pd.DataFrame) -> pd.DataFrame:
    """`cover95` is the share of patients whose true change lies in their own posterior interval."""
    keys = ["phase", "property"]
    covered = differences.true_change.between(differences.q025, differences.q975).where(differences.true_change.notna())
    patients = differences.assign(cover95=100 * covered.astype(float)).groupby(keys, sort=False)
    trials = tests.assign(found=tests.wilcoxon_p < LEVEL).groupby(keys, sort=False)
    table = trials.agg(claim=("claim", "first"), trials=("found", "size"), found=("found", "sum"))
    return table.join(patients[["true_change", "change", "cover95"]].mean()).reset_index()


def _paired_figure(question: Question, means: pd.DataFrame) -> bytes:
    figure, (levels, changes) = panels(2)
    names, places = [literal(phase) for phase in question.phases], range(len(question.phases))
    crowded = sum(map(len, names)) > 28
    for name, level, change in zip(PROPERTIES, levels, changes, strict=True):
        values = pd.DataFrame(means[name].to_numpy().reshape(-1, len(names)))
        for axes, shown in ((level, values), (change, values.sub(values[0], axis=0))):
            lines = axes.plot(shown.T.to_numpy(), "o-", color=GREY, linewidth=0.7, markersize=2.5, alpha=0.6)
            lines[0].set_label("a patient")
            axes.set_xlim(-0.3, len(names) - 0.7)
        change.plot(values.sub(values[0], axis=0).mean(), "o-", color=colour(1), linewidth=2, label="mean change")
        change.axhline(0, color="black", linewidth=0.6)
        level.set_xticks(places, [""] * len(names))
        change.set_xticks(places, names, rotation=40 * crowded, ha="right" if crowded else "center")
    levels[0].set_ylabel(f"Mean of the beats' {question.statistic}s (ms)")
    changes[0].set_ylabel("Change (ms)")
    return png(figure, legend_of=changes[0])


def _posterior_figure(question: Question, subjects: Sequence[Subject], kept: Mapping[str, Kept]) -> bytes:
    figure, grid = panels(len(subjects), row_inches=2.0)
    for subject, row in zip(subjects, grid, strict=True):
        for column, axes in enumerate(row):
            for i, phase in list(enumerate(question.phases))[1:]:
                draws = _quantiles(kept[subject.run], i, column)
                axes.hist(draws, 30, density=bool(len(draws)), color=colour(i - 1), alpha=0.6, label=literal(phase))
            axes.axvline(0, color="black", linewidth=0.8)
            axes.set_yticks([])
        row[0].set_ylabel(literal(subject.label[-24:]))
    figure.supxlabel(f"Posterior of the change from {literal(question.phases[0])} (ms)", fontsize=10)
    grid[0][-1].legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    return png(figure)
