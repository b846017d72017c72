"""How often the findings hold: `python -m tests.findings.calibration visits|days FIRST_SEED COUNT`.

COUNT is of cohorts of 20 patients, or of days. Columns are R_FP, R_SP, D_FP, D_SP and RR.
"""

import sys

import numpy as np

from avmpi.estimates import known_mean
from avmpi.findings.cosinor import fit_weights
from avmpi.findings.levels import compare_levels
from avmpi.findings.quantities import with_rr
from avmpi.findings.record_summary import summarise
from avmpi.findings.rhythm import rhythm_of
from avmpi.findings.variability import ks_distance, neighbouring_segments
from avmpi.report.cohort_figures import mean_daily_curve
from tests.findings import known

PATIENTS = 20


def show(title, values, decimals=0):
    print(f"{title:<52}", *(f"{value:8.{decimals}f}" for value in np.atleast_1d(values)), flush=True)


def holds(interval, truth):
    """100 or 0; NaN where there is no interval or no truth."""
    _, low, high = interval
    return np.where(np.isnan(low + truth), np.nan, 100.0 * ((low <= truth) & (truth <= high)))


def paired(patients, visit):
    rows = [(each[v][0], {"visit": v, "id": str(i)}) for i, each in enumerate(patients) for v in ("baseline", visit)]
    return compare_levels(known.cohort_of(rows), "visit", "id", None).contrasts[0]


def in_groups(patients, visit):
    half = len(patients) // 2
    rows = [
        (each[v][0], {"arm": v}) for v, own in (("baseline", patients[:half]), (visit, patients[half:])) for each in own
    ]
    return compare_levels(known.cohort_of(rows), "arm", None, None).contrasts[0]


def of_visits(cohorts):
    truth = {visit: np.array([[each[visit][1] for each in own] for own in cohorts]) for visit in known.VISITS}
    for visit in known.VISITS[1:]:
        changes = np.nanmean(truth[visit] - truth["baseline"], axis=1)
        show(f"{visit}: true mean change", changes.mean(axis=0), 1)
        for design in (paired, in_groups):
            found = [design(own, visit) for own in cohorts]
            show(f"  {design.__name__}: estimated", np.mean([each.change.estimate for each in found], axis=0), 1)
            show("    p < 0.05, %", 100 * np.mean([each.p < 0.05 for each in found], axis=0), 1)
            show("    width", np.mean([each.change.q975 - each.change.q025 for each in found], axis=0))
            show("    holds the population's, %", np.mean([holds(e.change, changes.mean(0)) for e in found], axis=0), 1)
            if design is paired:
                own = [holds(each.change, change) for each, change in zip(found, changes, strict=True)]
                show("    holds these patients', %", np.mean(own, axis=0), 1)
    means = [rhythm_of([each["baseline"][0] for each in own])["mean_ms"].interval for own in cohorts]
    population = np.nanmean(truth["baseline"], axis=(0, 1))
    show("a cohort's mean holds the population's, %", np.mean([holds(each, population) for each in means], axis=0), 1)


def true_rhythm(result, phi):
    """The same measures of the true values, the hours' means less the mesor, and the cosine's two terms."""
    ok, observations = result.status == "ok", result.observations
    values, clock_h = with_rr(phi, observations.rr_ms), 12 + observations.time_ms / 3.6e6
    terms = np.full((3, 5), np.nan)
    for column, own in enumerate(values.T):
        if (fired := ok & ~np.isnan(own)).mean() > 0.5:
            terms[:, column] = fit_weights(clock_h[fired], observations.rr_ms[fired])[1] @ own[fired]
    night, hour = (clock_h >= 22) & (clock_h < 30), clock_h.astype(int) % 24
    pairs = [(values[first], values[second]) for first, second in neighbouring_segments(result)]

    def distance(first, second):
        first, second = first[~np.isnan(first)], second[~np.isnan(second)]
        return ks_distance(first, second) if len(first) and len(second) else np.nan

    return {
        "terms": terms,
        "night_less_day_ms": known_mean(values[ok & night]) - known_mean(values[ok & ~night]),
        "variability": known_mean(np.array([list(map(distance, a.T, b.T)) for a, b in pairs])),
        "hourly": np.array([known_mean(values[ok & (hour == each)]) for each in range(24)]) - terms[0],
    }


def with_cosinor(truth):
    mesor, cosine, sine = truth["terms"]
    peak_h = np.arctan2(sine, cosine) * 12 / np.pi % 24
    return truth | {"mesor_ms": mesor, "amplitude_ms": np.hypot(cosine, sine), "acrophase_h": peak_h}


def near(hour, other):
    """The same time of day, within twelve hours of the other."""
    return other + (hour - other + 12) % 24 - 12


def show_coverage(title, rhythms, truths):
    for name in ("mesor_ms", "amplitude_ms", "acrophase_h", "night_less_day_ms", "variability"):
        intervals = [each[name].interval for each in rhythms]
        true = [each[name] for each in truths]
        if name == "acrophase_h":
            true = [near(hour, interval.estimate) for hour, interval in zip(true, intervals, strict=True)]
        show(f"{title}: {name} holds, %", known_mean(np.array(list(map(holds, intervals, true)))))
        show("    width", known_mean(np.array([each.q975 - each.q025 for each in intervals])), 2)
        show("    mean error", known_mean(np.array([a.estimate - b for a, b in zip(intervals, true, strict=True)])), 2)


def one_day(seed):
    """Every other day wanders around its cosine."""
    result, phi, depth, peak_h = known.day(seed, wander=0.04 * (seed % 2))
    return summarise(result), true_rhythm(result, phi), seed % 2, depth, peak_h


def of_days(days):
    summaries, truths, wanders, _, peaks_h = zip(*days, strict=True)
    rhythms, wanders = [rhythm_of([each]) for each in summaries], np.array(wanders, bool)
    show_coverage("a day", rhythms, list(map(with_cosinor, truths)))
    amplitudes = np.array([each["amplitude_ms"].interval.estimate[1] for each in rhythms])
    ratios = amplitudes / [with_cosinor(each)["amplitude_ms"][1] for each in truths]
    peaks = np.array([each["acrophase_h"].interval for each in rhythms])[:, :, 1]
    true_h = near(np.array(peaks_h), peaks[:, 0])
    for title, own in (("cosine alone", ~wanders), ("with wander", wanders)):
        errors = (100 * np.abs(ratios - 1)[own], np.abs(peaks[:, 0] - true_h)[own])
        show(f"R_SP, {title}: amplitude's error %, median, most", np.quantile(errors[0], [0.5, 1]), 1)
        show("    within 20%, % of days", 100 * np.mean(errors[0] <= 20))
        show("    peak's error in h, median, most", np.quantile(errors[1], [0.5, 1]), 2)
        show("    the cosine's peak is in the interval, %", np.nanmean(holds(peaks.T, true_h)[own]))
    # Cohorts are drawn with replacement, so that these days are their population.
    random = np.random.default_rng(0)
    cohorts = [[summaries[i] for i in random.integers(len(days), size=12)] for _ in range(400)]
    population = with_cosinor({name: known_mean(np.array([each[name] for each in truths])) for name in truths[0]})
    show_coverage("12 days", list(map(rhythm_of, cohorts)), [population] * len(cohorts))
    curves = [holds(mean_daily_curve(own), population["hourly"]) for own in cohorts[:100]]
    show("12 days: the daily curve holds, %", np.nanmean(curves, axis=(0, 1)))


if __name__ == "__main__":
    first, count = map(int, sys.argv[2:])
    if sys.argv[1] == "days":
        of_days([one_day(seed) for seed in range(first, first + count)])
    else:
        of_visits([[known.visits(first + PATIENTS * i + j) for j in range(PATIENTS)] for i in range(count)])
