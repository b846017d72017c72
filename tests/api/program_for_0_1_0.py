"""A user's program, written against 0.1.0 and passing there. Never edit it to suit a later release."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np

import avmpi
from avmpi.recordings import from_arrays

SMALL = {"particles": 1000, "trajectories": 40, "candidates": 100, "threads": 1, "drift": 1}
STATISTICS = ["mode", "median", "mean", "sd", "q025", "q10", "q90", "q975"]
PROPERTIES = ["r_fp", "r_sp", "d_fp", "d_sp"]
BEATS = ["time_ms", "rr_ms", "status", "ess", "log_evidence"]
BEATS += [f"{name}_{statistic}" for name in PROPERTIES for statistic in STATISTICS]
BEATS += ["fp_silent_share", "sp_silent_share"]
MEANS = [f"{name}_{statistic}" for name in PROPERTIES for statistic in ("mean", "q025", "q975")]
PERIODS = ["period", "start_ms", "beats", *MEANS]
COHORT = ["name", "record", "folder", "status", "reason", "mode", "beats", "beats_estimated", "rr_mean_ms", *MEANS]
COHORT += [f"{name}_narrowing" for name in PROPERTIES] + [f"{part}_{n}" for part in ("day", "night") for n in MEANS]


def command(*words):
    flags = [f"--{name}={value}" for name, value in SMALL.items()] if words[0] == "run" else []
    return subprocess.run([sys.executable, "-m", "avmpi", *words, *flags], capture_output=True, text=True).returncode


def header(path):
    with Path(path).open(newline="") as file:
        return next(csv.reader(file))


assert (list(avmpi.PROPERTIES), list(avmpi.STATISTICS), len(avmpi.PARAMETERS)) == (PROPERTIES, STATISTICS, 12)
patient = avmpi.simulate(seed=2, duration="20s", trend="steady")
assert (len(patient.beat_ms), round(patient.beat_ms[-1])) == (28, 19982)
conduction = avmpi.conduct(patient.theta[0], patient.atrial_ms, coupling_ms=250, keep_firings=True)
assert conduction.phi.shape == (len(conduction.beat_ms), 4) and conduction.firings.node.max() == 19

lead = patient.recording().leads[0]
signal = lead.read(0, lead.sample_count)
assert from_arrays(signal, lead.rate_hz, names=["II"], unit="mV").leads[0].name == "II"
observations = avmpi.extract(avmpi.read(signal, rate=lead.rate_hz), assume_af=True)
assert observations.mode == "ecg" and abs(len(observations) - len(patient.beat_ms)) <= 1

estimates = avmpi.estimate(patient.beat_ms, atrial=patient.atrial_ms, config=avmpi.Settings(**SMALL), assume_af=True)
assert estimates.statistic("median").shape == (len(patient.beat_ms), 4) and estimates.narrowing.shape == (4,)
assert list(estimates.to_pandas().columns)[: len(BEATS)] == BEATS and estimates.overall.label.tolist() == ["all"]
assert estimates.to_xarray()["summary"].shape == estimates.summary.shape and estimates.plot("trends").axes
estimates.save("saved")
assert np.array_equal(avmpi.load("saved").phi, estimates.phi, equal_nan=True)
try:
    avmpi.estimate(patient.beat_ms, particles=-1)
    raise AssertionError("a bad setting must raise InputError")
except avmpi.InputError:
    pass

Path("list.csv").write_text("name,beats,atrial\nfirst,saved/observations.csv,saved/atrial.csv\n")
assert command("run", "--cohort", "list.csv", "-o", "cohort", "--part", "1/1") == 0
assert command("run", "--cohort", "list.csv", "-o", "cohort", "--merge") == 0
assert command("status", "cohort") == 0 and command("run", "nowhere", "-o", "out") == 2
assert Path("cohort/first/beats.csv").read_bytes() == Path("saved/beats.csv").read_bytes()
assert header("cohort/cohort.csv")[: len(COHORT) + 1] == [*COHORT, "warnings"]
assert header("saved/observations.csv")[:5] == ["time_ms", "status", "aa_mean_ms", "aa_sd_ms", "sqi"]
for table in ("minutes", "hours", "overall"):
    assert header(f"saved/{table}.csv")[: len(PERIODS)] == PERIODS
