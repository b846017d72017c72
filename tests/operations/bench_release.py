"""This checkout against release 0.1.0, side by side on one core: `python -m tests.operations.bench_release DATA`."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASE = "aa51000"
ROUNDS = 3
OUTSIDE_THE_SEGMENTS = ("compiling", "extraction", "output")


def run(source, cache, *arguments):
    """Wall seconds in all, and run.json."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "avmpi", "run", *map(str, arguments), "-o", out]
        began, env = time.perf_counter(), os.environ | {"AVMPI_CACHE_DIR": str(cache), "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, cwd=source, env=env, check=True, capture_output=True)
        return time.perf_counter() - began, json.loads(Path(out, "run.json").read_text())


def compiling_s(source, cache, data, cores):
    """A first run less a second. Few particles keep the run's own noise out of the difference."""
    arguments = data / "iafdb/iaf1_tva", "--particles", 2000, "--threads", cores
    cold_s, warm_s = (run(source, cache, *arguments)[0] for _ in range(2))
    return cold_s - warm_s


def measure(name, source, cache, data):
    minute, holter, found = data / "iafdb/iaf1_tva", [data / "ltafdb/12", "--annotations", "atr", "--start", "5h"], {}
    one = "--threads", 1
    # The difference of two lengths leaves out what a run costs once, as a day's run does.
    durations = ("2m", "8m") if name == RELEASE else ("8m", "90m")
    (short_s, short), (long_s, long) = (run(source, cache, *holter, "--duration", each, *one) for each in durations)
    beats = long["beats_by_status"]["ok"] - short["beats_by_status"]["ok"]
    found["default, core-hours for 100,000 beats"] = (long_s - short_s) / beats * 1e5 / 3600
    run(source, cache, minute, "--drift", 1, "--particles", 1000, *one)
    for mode in ("ecg", "egm"):
        phases = run(source, cache, minute, "--config", "paper", "--mode", mode, *one)[1]["seconds_by_phase"]
        seconds = sum(spent for phase, spent in phases.items() if phase not in OUTSIDE_THE_SEGMENTS)
        found[f"paper, {mode}, core-s a minute"] = seconds
        found[f"paper, {mode}, smoother, %"] = 100 * phases["smoother"] / seconds
    return found


def main(data):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        (released := Path(folder, "released")).mkdir()
        subprocess.run(["tar", "x"], cwd=released, input=archive, check=True)
        sources, found = {RELEASE: released, "now": ROOT}, defaultdict(Counter)
        for turn, cores, name in itertools.product(range(ROUNDS), (1, 2), sources):
            seconds = compiling_s(sources[name], Path(folder, f"{name}-{cores}-{turn}"), data, cores)
            found[name][f"compiling on {cores} cores, s"] += seconds / ROUNDS
        then, now = (
            {**found[name], **measure(name, sources[name], Path(folder, f"{name}-1-0"), data)} for name in sources
        )
    print(f"{'':40}{'0.1.0':>8}{'now':>8}{'ratio':>8}")
    for name in then:
        print(f"{name:40}{then[name]:8.3g}{now[name]:8.3g}{now[name] / then[name]:8.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
