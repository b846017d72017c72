"""The one runner of all studies: many independent runs in one folder, shared among ranks or the parts of an array."""

import contextlib
import math
import re
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from avmpi.errors import InputError, Stopped
from avmpi.estimates import Posterior
from avmpi.inference.segments import group_count
from avmpi.observations import Observations
from avmpi.pipeline.estimation import check_feasible, estimate_in
from avmpi.pipeline.job import Job, versions
from avmpi.pipeline.sharing import Tasks, share_out
from avmpi.pipeline.warm_up import call_every_kernel, warm_up
from avmpi.progress import ESTIMATING, Progress
from avmpi.settings import Settings, result_settings
from avmpi.store.checkpoints import discard_outdated
from avmpi.store.files import make_folder, read_json, remove_partial_files, write_atomically, write_json
from avmpi.store.lock import locked
from avmpi.store.sealed import is_whole, read_arrays, stored_version, write_arrays
from avmpi.store.tables import write_csv

MOST_RUNS = 100_000
_BEAT_OVERHEAD_PARTICLES = 4000  # what a beat costs besides its particles

Kept = dict[str, Any]
"""What is stored of a run: what its `keep` chose, with `cpu_s` and `warnings`; or else only its `failure`."""


@dataclass(frozen=True)
class Run:
    """One estimate. `name` is its folder's, and tells it from every other run that the study's folder may hold.

    An InputError from `observe` leaves the run out of the study, with its reason. `seconds` is its rough length.
    """

    name: str
    settings: Settings
    seconds: float
    observe: Callable[[Progress], Observations]
    keep: Callable[[Posterior], Kept]

    @property
    def size(self) -> float:
        return self.seconds * (self.settings.particles + _BEAT_OVERHEAD_PARTICLES)


@dataclass(frozen=True)
class Findings:
    """Tables and PNG images by file name, and what to tell the user."""

    tables: Mapping[str, pd.DataFrame]
    figures: Mapping[str, bytes]
    lines: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Study:
    """It travels to all ranks, so its functions must survive pickling.

    A used folder takes a study only if its `settings`, but for the `varied` ones, and its `inputs` are the same.
    The rest of its `design` only chooses among runs, so a study can grow without repeating any.
    A run that was stored in a format before `oldest_format` lacks what `conclude` needs, and is done again.
    `conclude` gets the runs that did not fail, by name, and may write only `files`.
    """

    name: str
    settings: Settings
    runs: Sequence[Run]
    conclude: Callable[[Mapping[str, Kept]], Findings]
    files: Sequence[str]
    varied: Sequence[str] = ()
    inputs: Mapping[str, Any] = field(default_factory=dict)
    design: Mapping[str, Any] = field(default_factory=dict)
    oldest_format: int = 1


class Part(NamedTuple):
    """One of the `total` tasks of a job array, counted from 1."""

    number: int
    total: int

    @classmethod
    def parse(cls, text: str) -> "Part":
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"--part is {text!r}. Give I/N with I from 1 to N, such as 3/8.")
        return cls(int(match[1]), int(match[2]))


def refuse_too_many(runs: int) -> None:
    if runs > MOST_RUNS:
        raise InputError(f"This study has {runs:,} runs, and the limit is {MOST_RUNS:,}. Ask for fewer.")


def stored_settings(study: str, out: Path) -> dict[str, Any]:
    """Those that the folder holds fixed; empty unless this study has begun in it."""
    record = read_json(out / "study.json") or {}
    return record["fixed"] if record.get("study") == study and isinstance(record.get("fixed"), dict) else {}


def run_study(study: Study, out: Path, job: Job, part: Part | None = None) -> list[str]:
    """Do the runs that are missing, and write the findings unless this is only a `part`. Returns what to say."""
    number, total = part or (1, 1)
    mine = sorted(study.runs, key=lambda run: -run.size)[number - 1 :: total]
    launch, notes = out / "parts" / f"{number}-of-{total}", list[str]()

    def begin() -> list[int]:
        _admit(study, out)
        make_folder(launch)
        held.enter_context(locked(launch))
        if outdated := sum(_discard_outdated(study, run, out) for run in mine):
            notes.append(f"{outdated:,} runs saved by avmpi 0.1.0 were done again, since their method has changed.")
        return [i for i, run in enumerate(mine) if not is_whole(_result_path(out, run))]

    with contextlib.ExitStack() as held:
        if to_do := [mine[i] for i in job.ranks.on_leader(begin)]:
            warm_up(job)
            call_every_kernel()  # loading them is no part of the first run's cost
            sizes = [run.size for run in to_do]
            tasks = Tasks("Running the study", sizes, sum(run.size for run in mine) - sum(sizes))
            groups = group_count(round(sum(sizes) / sizes[0]), job.ranks.size, to_do[0].settings)
            share_out(tasks, lambda i, *how: _finish(to_do[i], out, *how), groups, launch / "claims", job)
        if part is not None:
            rest = "The same command without --part finishes the rest and merges."
            return [*notes, f"Part {number} of {total} is done. {rest}"]
        return notes + job.ranks.on_leader(lambda: _publish(study, out))


def _discard_outdated(study: Study, run: Run, out: Path) -> bool:
    result = _result_path(out, run)
    oldest = 2 if run.settings.drift == "auto" else study.oldest_format
    if is_old := (stored_version(result) or oldest) < oldest:
        result.unlink()
    return bool(discard_outdated(result.with_name("checkpoints"), run.settings)) or is_old


def _result_path(out: Path, run: Run) -> Path:
    return out / "runs" / run.name / "result.h5"


def _admit(study: Study, out: Path) -> None:
    remedy, path = "Choose another folder with -o, or delete this one.", out / "study.json"
    settings = {name: value for name, value in result_settings(study.settings).items() if name not in study.varied}
    fixed = settings | dict(study.inputs)
    make_folder(out)
    # In this order, because another part may begin at this moment, and writes study.json first.
    taken = [name for name in (*study.files, "runs.csv", "runs", path.name) if (out / name).exists()]
    if (record := read_json(path)) is None or not isinstance(record.get("fixed"), dict):
        if taken:
            raise InputError(f"{out} already holds {taken[0]}, which this study would overwrite. {remedy}")
        write_json(path, {"study": study.name, "fixed": fixed})
    elif record.get("study") != study.name:
        raise InputError(f"{out} holds the study {record.get('study')!r}. {remedy}")
    elif changed := [name for name in fixed if record["fixed"].get(name, fixed[name]) != fixed[name]]:
        changes = (
            f"{name} was {record['fixed'][name]}, and is now {fixed[name]}" if name in settings else f"other {name}"
            for name in changed
        )
        raise InputError(f"{out} holds a study with other input or settings: {'; '.join(changes)}. {remedy}")


def _finish(run: Run, out: Path, job: Job, report: Callable[[float], None]) -> None:
    """Go on from the run's checkpoints to its result."""
    result, ranks = _result_path(out, run), job.ranks
    checkpoints, spent = result.with_name("checkpoints"), result.with_name("spent.json")

    def begin() -> tuple[Observations, float] | None:
        make_folder(result.parent)
        held.enter_context(locked(result.parent))
        if is_whole(result):  # a launch with other parts got here first
            return None
        remove_partial_files(result.parent, below=True)
        try:
            observations = run.observe(lambda *_: job.stop.check())
        except InputError as error:
            write_arrays(result, {"failure": str(error)})
            return None
        # Only a clean stop notes its CPU time. After a kill the cost is unknown, rather than too low.
        before_s = (read_json(spent) or {}).get("cpu_s", math.nan) if any(checkpoints.rglob("*.h5")) else 0.0
        spent.unlink(missing_ok=True)
        make_folder(checkpoints)
        return observations, before_s

    def progress(stage: str, done: float, total: float) -> None:
        if stage == ESTIMATING:
            report(done / total)

    def end(posterior: Posterior | None, cpu_s: float) -> None:
        assert posterior is not None
        write_arrays(result, run.keep(posterior) | {"cpu_s": cpu_s, "warnings": " ".join(posterior.warnings)})
        shutil.rmtree(checkpoints, ignore_errors=True)

    with contextlib.ExitStack() as held:
        if (begun := ranks.on_leader(begin)) is None:
            return
        (observations, before_s), began_s = begun, time.process_time()

        def cpu_s() -> float:
            return before_s + sum(ranks.allgather(time.process_time() - began_s))

        ranks.on_each(lambda: check_feasible(observations, run.settings, ranks.size))
        try:
            posterior = estimate_in(checkpoints, observations, run.settings, replace(job, progress=progress))
        except Stopped:
            so_far_s = cpu_s()
            ranks.on_leader(lambda: write_json(spent, {"cpu_s": so_far_s}))
            raise
        all_s = cpu_s()
        ranks.on_leader(lambda: end(posterior, all_s))


def _publish(study: Study, out: Path) -> list[str]:
    kept: dict[str, Kept] = {}
    for run in study.runs:
        if (arrays := read_arrays(path := _result_path(out, run))) is None:
            raise Stopped(f"{path} was damaged during the study. Run the same command again to compute it anew.")
        kept[run.name] = arrays
    failures = [f"{name} was left out: {each['failure']}" for name, each in kept.items() if "failure" in each]
    blank = {"cpu_s": math.nan, "failure": "", "warnings": ""}
    runs = pd.DataFrame(
        [{"run": name} | {key: each.get(key, blank[key]) for key in blank} for name, each in kept.items()]
    )
    write_findings(Findings({"runs.csv": runs}, {}, ()), out)
    try:
        findings = study.conclude({name: each for name, each in kept.items() if "failure" not in each})
    except InputError as error:
        raise InputError("\n".join([str(error), *failures[:5]])) from None
    for name in {*study.files} - {*findings.tables, *findings.figures}:
        (out / name).unlink(missing_ok=True)  # of an earlier design
    write_findings(findings, out)
    record = {"design": dict(study.design), "settings": asdict(study.settings), "versions": versions()}
    write_json(out / "study.json", (read_json(out / "study.json") or {}) | record)
    lines = [*findings.lines, "", *(f"Warning: {failure}" for failure in failures[:5])]
    if failures or (runs.warnings != "").any():
        warned = (runs.warnings != "").sum()
        lines.append(f"Of {len(runs)} runs, {len(failures)} were left out and {warned} have warnings: see runs.csv.")
    return [*lines, f"The estimates took {runs.cpu_s.sum():,.0f} s of CPU. Tables and figures are in {out}"]


def write_findings(findings: Findings, out: Path) -> None:
    for name, table in findings.tables.items():
        write_csv(out / name, {str(column): table[column].to_numpy() for column in table})
    for name, image in findings.figures.items():
        write_atomically(out / name, [image])
