"""The neural method's tables in docs/validation.md: python -m benchmarks.neural STUDY DATA.

No patient here was used in training or in development.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import avmpi
from avmpi.estimates import BEST_KNOWN_FIRST, PROPERTIES, known_mean
from avmpi.findings.changes import change_between
from avmpi.inference.diagnostics import baseline_log_evidence, floored
from avmpi.inference.fitting.conclusion import fit_alone
from avmpi.inference.fitting.problem import Problem
from avmpi.inference.fitting.stretch import Stretch
from avmpi.inference.neural.networks import learned_weights
from avmpi.inference.neural.prediction import predict
from avmpi.inference.neural.quantiles import statistics_of
from avmpi.inference.neural.windows import infer_beats
from avmpi.observations import observe
from avmpi.simulation.patients import Patient, simulate_node
from avmpi.simulation.trends import TRENDS
from avmpi.studies.period_scores import QUESTIONS, score_periods
from benchmarks.fit import FIRST_SEED, chosen_windows, on_all_cores, unseen_records
from training.networks.recipes import WITH_AN_ELECTROGRAM, Kind

Array = NDArray[np.float64]

PATIENTS = 200
_ASKED = ("mean of 1 min", "mean of 5 min", "change to the next 1 min", "change to the next 5 min")


def _scores(patient: Patient, *, with_fwaves: bool) -> Array:
    """By question (a beat, then `_ASKED`), measure (error, bias, width, coverage) and property. Last is the rivals'."""
    seen = patient.observations() if with_fwaves else observe(patient.beat_ms)
    _, estimates = infer_beats(seen)
    truth = np.concatenate([patient.phi[each.beats] for each in estimates])
    statistics = np.concatenate([statistics_of(each.quantiles_ms) for each in estimates])
    median, low, high = (statistics[..., avmpi.STATISTICS.index(name)] for name in ("median", "q025", "q975"))
    held = np.where(np.isnan(truth), np.nan, 100.0 * ((low <= truth) & (truth <= high)))
    of_beats = [known_mean(each) for each in (np.abs(median - truth), median - truth, high - low, held)]
    of_periods = score_periods(patient, avmpi.estimate(seen, periods_only=True, threads=1))
    first = patient.beat_ms < 300_000
    for_rivals = [known_mean(patient.phi[first]), np.full(4, np.diff(patient.beat_ms[first]).mean())] * 2
    return np.array([of_beats, *of_periods[[QUESTIONS.index(each) for each in _ASKED]], for_rivals])


def _show(name: str, scores: Array) -> None:
    print(f"{name}, {len(scores)} patients: error, width of the 95% interval, and its coverage in %")
    for question, (error, _, width, held) in zip(("a beat", *_ASKED), known_mean(scores)[:-1], strict=True):
        cells = (f"{PROPERTIES[i]} {error[i]:4.0f} {width[i]:5.0f} {held[i]:5.1f}" for i in BEST_KNOWN_FIRST)
        print(f"  {question:<26}", " | ".join(cells))
    truth, rr_ms = scores[:, -1, 0], scores[:, -1, 1]
    rivals = {"the median": np.nanmedian(truth, 0), "a share of RR": rr_ms * np.nanmedian(truth / rr_ms, 0)}
    for rival, guess in rivals.items():
        print(f"  5 min by {rival}:", known_mean(np.abs(guess - truth))[list(BEST_KNOWN_FIRST)].round())


def _simulated(population: str, number: int) -> Array:
    trend = list(TRENDS)[number // 2 % len(TRENDS)]
    patient = avmpi.simulate(seed=3 * FIRST_SEED + number, duration="10m", trend=trend, population=population)
    return _scores(patient, with_fwaves=number % 2 == 0)


def simulated(data: Path) -> None:
    """Ten minutes of each population, with the four trends in turn, and half with f-waves."""
    for population in ("holter", "prior"):
        _show(population, np.array(on_all_cores(partial(_simulated, population), range(PATIENTS))))


def _fitted(stretch: Stretch) -> Array:
    patient = simulate_node(
        fit_alone(Problem.of(stretch, 0), particles=64).best, seed=stretch.intervals, duration="10m"
    )
    return _scores(patient, with_fwaves=False)


def fitted(data: Path) -> None:
    """The best node of each of many real windows, without f-waves."""
    stretches = [stretch for _, stretch in chosen_windows(unseen_records(data), 12)]
    _show("Fitted nodes", np.array(on_all_cores(_fitted, stretches)))


def _corino_change_ms(number: int) -> float:
    """R_SP's change when the refractory period of Corino et al. (2011) grows by 60 ms after five minutes."""
    random = np.random.default_rng((FIRST_SEED, number))
    period_ms, slope, extra_ms, ramp_ms, cycle_ms = random.uniform((220, 0, 100, 50, 130), (450, 0.2, 300, 150, 200))
    beat_ms, ready_ms = [0.0], period_ms
    for time_ms in np.cumsum(random.exponential(cycle_ms, round(600_000 / cycle_ms))):
        if time_ms > ready_ms + ramp_ms * random.random():
            grown_ms = period_ms + 60 * (time_ms > 300_000) + slope * (time_ms - beat_ms[-1])
            ready_ms = time_ms + grown_ms + extra_ms * (random.random() < 0.4)
            beat_ms.append(time_ms)
    found = avmpi.estimate(observe(beat_ms), periods_only=True, threads=1)
    earlier = found.observations.time_ms < 300_000
    return float(change_between(found, earlier, ~earlier).estimate[PROPERTIES.index("r_sp")])


def corino(data: Path) -> None:
    changes_ms = np.array(on_all_cores(_corino_change_ms, range(PATIENTS)))
    print(f"R_SP changes by {changes_ms.mean():.0f} ms (sd {changes_ms.std():.0f}) for a true 60 ms")


def _real(record: Path) -> list[float] | None:
    try:
        seen = avmpi.extract(record, annotations="qrs" if record.parent.name == "afdb" else "atr", duration="6h")
    except avmpi.InputError:
        return None
    usable = np.flatnonzero(seen.status == "ok")
    follows, random = np.diff(usable, prepend=-2) == 1, np.random.default_rng(0)
    ours, _ = predict(learned_weights(), seen.rr_ms[usable], follows, 0, random, 1)
    baseline = baseline_log_evidence(seen)[usable]
    scored, windows = ~np.isnan(baseline), infer_beats(seen)[0]
    gain = (floored(ours[scored]) - floored(baseline[scored])).mean() if scored.sum() >= 500 else np.nan
    return [gain, scored.sum(), windows.unfamiliar.sum(), len(windows.unfamiliar)]


def real(data: Path) -> None:
    """Six hours of each real record: the beats' log density against a kernel density's, and unfamiliar windows."""
    rows = np.array([row for row in on_all_cores(_real, unseen_records(data)) if row and not np.isnan(row[0])])
    gain, (beats, unfamiliar, windows) = rows[:, 0], rows[:, 1:].sum(axis=0)
    print(f"{len(rows)} records, {beats:,.0f} beats: gain {gain.mean():+.3f} (SE {gain.std() / len(gain) ** 0.5:.3f})")
    print(f"From {gain.min():+.3f} to {gain.max():+.3f}. Unfamiliar: {unfamiliar:.0f} of {windows:.0f} windows")


def measurable(data: Path) -> None:
    """What training stored: each property's error, as a share of that of the population's median."""
    for name, kinds in (("error_shares", Kind), ("timed_error_shares", WITH_AN_ELECTROGRAM)):
        for kind, shares in zip(kinds, learned_weights()[f"measurable.{name}"], strict=True):
            print(name, kind.name, {PROPERTIES[i]: round(float(shares[i]), 2) for i in BEST_KNOWN_FIRST})


if __name__ == "__main__":
    studies = {study.__name__: study for study in (simulated, fitted, corino, real, measurable)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("data", type=Path, help="has a folder for each PhysioNet database")
    arguments = parser.parse_args()
    studies[arguments.study](arguments.data)
