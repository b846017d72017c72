"""The attempts to break the windows that docs/validation.md reports.

python -m tests.inference.learning.stress FIRST_SEED PATIENTS [HOLTER...]
"""

import datetime
import itertools
import sys
from dataclasses import replace

import numpy as np

import avmpi
from avmpi.findings.changes import change_between
from avmpi.observations import observe
from tests.inference.learning import hard_patients as hard


def periods(observations, **settings):
    return avmpi.estimate(observations, periods_only=True, **settings)


def show(name, *columns):
    texts = (
        " / ".join(f"{value:.3g}" if abs(value) < 10 else f"{value:.0f}" for value in np.ravel(each))
        for each in columns
    )
    print(f"  {name:<52}", "  |  ".join(texts), flush=True)


def judged(found, phi, row=0, beats=slice(None)):
    """The error, the width, whether the interval holds the truth in %, and the unfamiliar share in %."""
    whole, truth = found.overall, np.nanmean(phi[beats][found.status[beats] == "ok"], axis=0)
    low, high = whole.q025[row], whole.q975[row]
    odd = np.full(4, 100 * whole.unfamiliar_share[row])
    return np.abs(whole.mean[row] - truth), high - low, 100 * ((low <= truth) & (truth <= high)), odd


def judged_change(found, phi, earlier):
    change, ok = change_between(found, earlier, ~earlier), found.status == "ok"
    truth = np.nanmean(phi[ok & ~earlier], axis=0) - np.nanmean(phi[ok & earlier], axis=0)
    return change.estimate, truth, 100 * ((change.q025 <= truth) & (truth <= change.q975))


def straight_line(seeds):
    print("R_SP beside a straight line on the mean RR, fitted to these very patients")
    patients = [hard.usual(seed) for seed in seeds]
    rr_ms = np.array([np.diff(each.beat_ms).mean() for each in patients])
    truth = np.array([np.nanmean(each.phi[1:, 1]) for each in patients])
    line = np.polynomial.Polynomial.fit(rr_ms, truth, 1)
    show("error of the line", np.abs(line(rr_ms) - truth).mean())
    for name, see in {"f-waves": lambda p: p.observations(), "RR alone": lambda p: observe(p.beat_ms)}.items():
        ours = np.array([periods(see(each)).overall.mean[0, 1] for each in patients])
        left = np.corrcoef(ours - line(rr_ms), truth - line(rr_ms))[0, 1]
        show(f"{name}: error | correlation beyond the line", np.abs(ours - truth).mean(), left)
    return line, patients


def poor_recordings(patients):
    print("Poor recordings: error | width | coverage | unfamiliar")
    ways = {
        "RR alone": lambda p: (observe(p.beat_ms), p.phi),
        "128 Hz, 5% ectopic, a fifth noise": lambda p: (hard.as_a_holter(p, 0.05), p.phi),
        "128 Hz, 25% ectopic, a fifth noise": lambda p: (hard.as_a_holter(p, 0.25), p.phi),
        "the first 60 beats": lambda p: (hard.seen(p.beat_ms[:60], p.atrial_ms), p.phi[:60]),
        "the first 12 beats": lambda p: (hard.seen(p.beat_ms[:12], p.atrial_ms), p.phi[:12]),
    }
    for name, way in ways.items():
        *scores, odd = np.mean([judged(periods(seen), phi) for seen, phi in map(way, patients)], axis=0)
        show(name, *scores, odd[0])
    rows = []
    for patient in patients:
        run = avmpi.conduct(patient.theta[0], patient.atrial_ms, coupling_ms=450, until_ms=299_000)
        rows.append(judged(periods(hard.seen(run.beat_ms, patient.atrial_ms), coupling=450), run.phi))
    *scores, odd = np.mean(rows, axis=0)
    show("steady, with a coupling period of 450 ms", *scores, odd[0])


def atrial_rate(seeds, line):
    print("Only the atrial rate changes: mean change, estimated | true | error | coverage")
    for factor in (1.15, 1 / 1.15):
        runs = [hard.with_other_atrial_rate(seed, factor) for seed in seeds]
        rr_ms = np.array([[np.diff(r.beat_ms[(r.beat_ms < 3e5) == early]).mean() for early in (1, 0)] for r, _ in runs])
        for fwaves in (True, False):
            found = [periods(hard.seen(run.beat_ms, atrial_ms, fwaves=fwaves)) for run, atrial_ms in runs]
            rows = [judged_change(each, run.phi, run.beat_ms < 3e5) for each, (run, _) in zip(found, runs, strict=True)]
            ours, truth, held = np.transpose(rows, (1, 0, 2))
            name = f"rate x {factor:.2f}, {'f-waves' if fwaves else 'RR alone'}"
            show(name, ours.mean(0), truth.mean(0), np.abs(ours - truth).mean(0), held.mean(0))
        by_line = np.diff(line(rr_ms))[:, 0]
        show(
            "  RR's change | the line's R_SP | its error",
            np.diff(rr_ms).mean(),
            by_line.mean(),
            np.abs(by_line - truth[:, 1]).mean(),
        )


def another_model(seeds):
    print("Poisson atria and two fixed refractory periods: R_SP against the shorter")
    beats, shorter_ms = zip(*map(hard.of_another_model, seeds), strict=True)
    wholes, shorter_ms = [periods(observe(each)).overall for each in beats], np.array(shorter_ms)
    ours, low, high = (np.array([getattr(each, name)[0, 1] for each in wholes]) for name in ("mean", "q025", "q975"))
    show("correlation | slope", np.corrcoef(ours, shorter_ms)[0, 1], np.polyfit(shorter_ms, ours, 1)[0])
    show("the mean RR's correlation", np.corrcoef([each.rr_mean_ms[0] for each in wholes], shorter_ms)[0, 1])
    show("mean difference | its sd", (ours - shorter_ms).mean(), (ours - shorter_ms).std())
    odd = np.array([each.unfamiliar_share[0] for each in wholes])
    show("in the interval | unfamiliar", 100 * np.mean((low <= shorter_ms) & (shorter_ms <= high)), 100 * odd.mean())


def whole_days(seeds):
    print(f"{len(seeds)} days with a cosine, RR alone: error | width | coverage")
    whole, changes = [], []
    for run in map(hard.through_a_day, seeds):
        found = periods(replace(observe(run.beat_ms), clock=datetime.time(12)))
        whole.append(judged(found, run.phi))
        changes.append(judged_change(found, run.phi, (run.beat_ms < 10 * 3.6e6) | (run.beat_ms >= 18 * 3.6e6)))
    show("the mean of 24 hours", *np.mean(whole, axis=0)[:3])
    ours, truth, held = np.transpose(changes, (1, 0, 2))
    show(
        "night less day: estimated | true | error | coverage",
        ours.mean(0),
        truth.mean(0),
        np.abs(ours - truth).mean(0),
        held.mean(0),
    )


def holters(paths):
    print("Neighbouring windows of real Holters, where both are familiar and have 100 beats")
    pairs, apart, counts = [], [], []
    for path in paths:
        found = periods(avmpi.extract(path, annotations="atr"))
        table, time_ms = found.windows, found.observations.time_ms
        counts.append((found.window_posterior.unfamiliar.sum(), len(found.window_posterior.unfamiliar)))
        good = (table.unfamiliar_share == 0) & (table.beats >= 100)
        values = np.column_stack([table.mean, table.rr_mean_ms])
        values -= values[good].mean(axis=0)
        for first, second in itertools.pairwise(range(len(good))):
            if good[first] and good[second] and table.start_ms[second] - table.start_ms[first] < 301_000:
                pairs.append(values[[first, second]])
                within = ((time_ms >= start) & (time_ms < start + 3e5) for start in table.start_ms[[first, second]])
                change = change_between(found, *within)
                apart.append((change.q025 > 0) | (change.q975 < 0))
    pairs, counts = np.array(pairs), np.array(counts)
    show("unfamiliar windows | all | most in a record, %", *counts.sum(axis=0), 100 * np.divide(*counts.T).max())
    show("median difference, with the RR interval last", np.median(np.abs(pairs[:, 0] - pairs[:, 1]), axis=0))
    show("correlation within a record", [np.corrcoef(*pairs[:, :, i].T)[0, 1] for i in range(5)])
    show("changes whose interval leaves out zero, %", 100 * np.mean(apart, axis=0))


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    if len(sys.argv) > 3:
        holters(sys.argv[3:])
    if seeds := range(first, first + count):
        line, patients = straight_line(seeds)
        poor_recordings(patients)
        atrial_rate(seeds[: count // 2], line)
        another_model(seeds)
        whole_days(seeds[: count // 10])
