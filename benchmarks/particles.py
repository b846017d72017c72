"""The particle method against release 0.2.0, side by side: python -m benchmarks.particles DATA [STUDY ...].

The two versions take turns at every beat or run, or every few seconds, so a busy machine favours neither.
"""

import argparse
import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

import avmpi
from avmpi.core.observations import BEAT_COLUMNS
from avmpi.simd.compiling import cpu_features
from benchmarks.versions import Server, Turns, both_versions, seconds_in_turns

_MODES = ("ecg", "egm")
_SETTLING_STEPS, _TIMED_STEPS, _TWIN_STEPS = 4, 50, 8
# None of these was used to choose the default size.
_RECORDS = {
    "ecg": ("aftdb/n02", "aftdb/s01", "aftdb/s03", "aftdb/t02"),
    "egm": ("iafdb/iaf4_tva", "iafdb/iaf7_tva", "iafdb/iaf8_tva"),
}
_SEEDS = 12
_PAPER_REPEATS, _TURN_S = 3, 1.0
_SDS_IN_80 = 2 * norm.ppf(0.9)


@contextlib.contextmanager
def _extracted(record: Path, mode: str) -> Iterator[dict[str, str]]:
    """Store a record's first minute of beats, and yield how to name it to a server."""
    observations = avmpi.extract(record, config=avmpi.Settings(mode=mode, duration=60))
    names = [*BEAT_COLUMNS, "atrial_ms"] if mode == "egm" else BEAT_COLUMNS
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, f"{mode}.npz"), **{name: getattr(observations, name) for name in names})
        yield {"folder": folder, "mode": mode}


class Servers(NamedTuple):
    """A process of the release, one of this checkout, and three more of it for the runs on two cores."""

    release: Server
    now: Server
    others: list[Server]


def _warm_up(servers: Iterable[Server], beats: Mapping[str, str]) -> None:
    """Have each server make a small estimate, so that no timed one compiles or loads a kernel."""
    for server in servers:
        server.ask(**beats, settings={"particles": 5000, "candidates": 5000})


def step(data: Path, servers: Servers) -> pd.DataFrame:
    """Time the filter's step at 100,000 particles, in ns for a particle."""
    release, now, _ = servers
    rows = {}
    for mode in _MODES:
        with _extracted(data / "iafdb/iaf1_tva", mode) as beats:
            seconds = []
            for number in range(_SETTLING_STEPS + _TIMED_STEPS):
                twin_s = now.ask(**beats, twin=True)["cpu_s"] if number < _SETTLING_STEPS + _TWIN_STEPS else np.nan
                seconds.append((release.ask(**beats)["cpu_s"], now.ask(**beats)["cpu_s"], twin_s))
        then_ns, now_ns, twin_ns = 1e4 * np.array(seconds[_SETTLING_STEPS:]).T
        rows[mode] = {
            "0.2.0": then_ns.mean(),
            "now": now_ns.mean(),
            "ratio": now_ns.sum() / then_ns.sum(),
            "speed-up over the twin": np.nanmedian(twin_ns / now_ns),
        }
    return pd.DataFrame(rows).T


def paper(data: Path, servers: Servers) -> pd.DataFrame:
    """Time whole estimates at the paper's size, in seconds: the release's, and today's on one thread and on two.

    Two separate runs at once share nothing, so their speed-up is the most that this machine's two cores can give.
    """
    release, now, others = servers
    groups = (([release], 1), ([now], 1), (others[:1], 2), (others[1:], 1))
    rows = {}
    for mode in _MODES:
        with _extracted(data / "iafdb/iaf1_tva", mode) as beats:
            _warm_up([release, now, *others], beats)
            contestants = [
                Turns(group, {**beats, "settings": {"config": "paper", "threads": threads}}, _TURN_S / threads)
                for group, threads in groups
            ]
            for repeat in range(1, _PAPER_REPEATS + 1):
                then_s, now_s, threads_s, separate_s = seconds_in_turns(contestants)
                rows[mode, repeat] = {
                    "0.2.0": then_s,
                    "now": now_s,
                    "ratio": now_s / then_s,
                    "two threads": now_s / threads_s,
                    "two separate runs": 2 * now_s / separate_s,
                }
    return pd.DataFrame(rows).T


def default_size(data: Path, servers: Servers) -> pd.DataFrame:
    """Compare the cost and the Monte Carlo error of the default sizes, and of today's without adapting."""
    fixed = {"particles": 30_000, "copies": 1, "candidates": 30_000}
    sizes = {"0.2.0": (servers.release, {}), "now": (servers.now, {}), "fixed": (servers.now, fixed)}
    return pd.concat({mode: _costs_and_errors(data, mode, sizes) for mode in _MODES})


def _costs_and_errors(data: Path, mode: str, sizes: Mapping[str, tuple[Server, Mapping[str, int]]]) -> pd.DataFrame:
    """Estimate one filter's records with each size and several seeds, and return a row for each size.

    The error is the SD of a beat's median over seeds, as a share of its posterior SD. The shift is the mean difference
    of the medians from the release's, in the same unit, which would show a bias.
    """
    beats_of: dict[str, list[Any]] = {name: [] for name in sizes}
    cpu_s = dict.fromkeys(sizes, 0.0)
    for record in _RECORDS[mode]:
        with _extracted(data / record, mode) as beats:
            if record == _RECORDS[mode][0]:
                _warm_up({server for server, _ in sizes.values()}, beats)
            runs: dict[str, list[Any]] = {name: [] for name in sizes}
            for seed in range(_SEEDS):
                for name, (server, settings) in sizes.items():
                    found = server.ask(**beats, settings={**settings, "seed": seed})
                    cpu_s[name] += found["cpu_s"]
                    runs[name].append([found["q10"], found["median"], found["q90"]])
        for name in sizes:
            beats_of[name].append(np.array(runs[name]))
    quantiles = {name: np.concatenate(parts, axis=2) for name, parts in beats_of.items()}  # seed, quantile, beat
    low, reference, high = quantiles["0.2.0"].mean(axis=0)
    posterior_sd, rows = (high - low) / _SDS_IN_80, {}
    for name, each in quantiles.items():
        error = each[:, 1].std(axis=0, ddof=1) / posterior_sd
        rows[name] = {
            "ms a beat": 1000 * cpu_s[name] / _SEEDS / len(error),
            "cost": cpu_s[name] / cpu_s["0.2.0"],
            "error, rms": np.sqrt(np.nanmean(error**2)),
            "median": np.nanmedian(error),
            "99th centile": np.nanquantile(error, 0.99),
            "largest shift": np.abs(np.nanmean((each[:, 1].mean(axis=0) - reference) / posterior_sd, axis=0)).max(),
        }
    table = pd.DataFrame(rows).T
    # A Monte Carlo variance is about inversely proportional to the work.
    table["cost at the release's error"] = table["cost"] * (table["error, rms"] / rows["0.2.0"]["error, rms"]) ** 2
    return table


if __name__ == "__main__":
    studies = {study.__name__: study for study in (step, paper, default_size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="has a folder for each PhysioNet database")
    parser.add_argument("studies", nargs="*", default=list(studies), help=f"any of {', '.join(studies)}")
    asked, script = parser.parse_args(), Path(__file__).with_name("particle_server.py")
    print("Vector instructions:", next((kind for kind in ("avx512f", "avx2") if f"+{kind}" in cpu_features()), "other"))
    with both_versions() as (then, today), contextlib.ExitStack() as started:
        first, second, *rest = (started.enter_context(each.serving(script)) for each in (then, *[today] * 4))
        all_servers = Servers(first, second, rest)
        for study_name in asked.studies:
            print(studies[study_name](asked.data, all_servers).round(3).to_string(), flush=True)
