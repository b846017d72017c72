"""The commands for planning and watching runs: plan, status and doctor."""

import math
import shlex
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from avmpi.cli.display import say, short_list
from avmpi.cli.options import ALL_SETTINGS, Atrial, Beats, Config, Flags, Folder, Record, with_settings
from avmpi.cli.session import session, settings_for
from avmpi.core.errors import InputError
from avmpi.core.progress import duration_text
from avmpi.core.settings import flag_of
from avmpi.core.wording import counted

if TYPE_CHECKING:
    from avmpi.operations.doctor import Finding
    from avmpi.operations.plan import Layout, Plan
    from avmpi.operations.status import FolderStatus, Status

_ONE_NODE_CORES = 32  # a larger job gets the script for several machines
_ADVICE = {
    "stopped": "The same command resumes it.",
    "dead": "It was killed, or its machine went down. The same command resumes it from what it last saved.",
}


@with_settings(*ALL_SETTINGS)
def plan(
    record: Record = None,
    *,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="The results' folder in the sbatch command.")
    ] = Path("result"),
    beats: Beats = None,
    atrial: Atrial = None,
    config: Config = None,
    flags: Flags,
) -> None:
    """Predict the time, memory and disk space that a run would need.

    It times a few seconds of the run, and also prints an sbatch command for a SLURM cluster.
    """
    with session(resumable=False) as job:
        settings = settings_for(job, config, flags)
        from avmpi.operations.plan import make_plan
        from avmpi.pipeline.source import Source
        from avmpi.report import write_report

        options = {"beats": beats, "atrial": atrial, "config": config, **flags, "out": out}
        arguments = [] if record is None else [f"./{record}" if str(record).startswith("-") else str(record)]
        for name, value in options.items():
            if value is True:
                arguments.append(flag_of(name))
            elif value is not None:
                arguments += [flag_of(name), str(value)]
        source = Source(record, beats, atrial)
        job.ranks.on_leader(
            lambda: say(*_plan_lines(make_plan(source, settings, job.progress, write_report), arguments))
        )


def _size_text(size_bytes: float) -> str:
    return f"{size_bytes / 2**20:,.0f} MiB" if size_bytes < 2**30 else f"{size_bytes / 2**30:,.1f} GiB"


def _plan_lines(plan: "Plan", arguments: list[str]) -> list[str]:
    """Describe a plan, and end with the sbatch command that runs these `arguments`."""
    from avmpi.cluster.memory import memory_limit_bytes
    from avmpi.inference.particle.allocation import first_counts

    def needs(layout: "Layout") -> str:
        memory = _size_text(layout.rank_bytes) + (" of memory a rank" if layout.ranks > 1 else " of memory")
        return f"about {duration_text(layout.wall_s)}, {memory}, {_size_text(layout.disk_bytes)} of disk at most"

    here, there, hours = plan.here(), plan.on_cluster(), plan.core_s / 3600
    beats = f"{plan.usable_beats:,}" + (f" (from a sample, within about {2 * plan.doubt:.0%})" if plan.doubt else "")
    shortage = "" if here.rank_bytes <= memory_limit_bytes() else ". This machine does not have that much memory."
    decimals = 3 if hours < 0.1 else 2 if hours < 10 else 0
    how = "as periods only" if plan.settings.periods_only else "by the neural method"
    if plan.settings.uses_particles:
        segments = counted(len(plan.steps), "segment")
        particles = first_counts(plan.settings, plan.mode).particles
        how = f"in {segments}, by the {plan.mode.upper()} filter with {particles:,} particles"
        how += ", and more for hard beats" if plan.settings.adaptive else ""
    return [
        f"Beats to estimate: {beats}, {how}",
        f"Cost: {hours:,.{decimals}f} core-hours ({plan.core_s:,.0f} core-seconds) on this kind of processor",
        f"Here, on {counted(here.threads, 'thread')}: {needs(here)}{shortage}",
        f"As a job of {counted(there.ranks, 'rank')}: {needs(there)}",
        f"Of that, {duration_text(plan.serial_s)} are serial: starting, reading the file, and drawing the results.",
        f"The results keep about {_size_text(plan.result_bytes)}, and any checkpoints that you ask to keep.",
        "",
        shlex.join(_sbatch_words(there) + arguments),
    ]


def _sbatch_words(layout: "Layout") -> list[str]:
    """Return the start of an sbatch command for this layout, with half as much memory again to spare."""
    script = Path("slurm", "recording.sbatch" if layout.ranks * layout.threads <= _ONE_NODE_CORES else "holter.sbatch")
    in_checkout = Path(__file__).parents[2] / script
    if not script.exists() and in_checkout.exists():
        script = in_checkout
    memory_mib = math.ceil(1.5 * layout.rank_bytes / layout.threads / 2**20 / 100) * 100
    hours, minutes = divmod(layout.limit_minutes, 60)
    threads = [f"--cpus-per-task={layout.threads}"] if layout.threads > 1 else []
    limits = [f"--mem-per-cpu={memory_mib}M", f"--time={hours:02}:{minutes:02}:00"]
    return ["sbatch", f"--ntasks={layout.ranks}", *threads, *limits, str(script)]


def status(folder: Folder) -> None:
    """Show how far a run, a cohort or a study has come, and whether it is still running."""
    with session(resumable=False) as job:
        from avmpi.operations.status import status_of

        job.ranks.on_leader(lambda: say(*_status_lines(status_of(folder))))


def _status_text(status: "Status") -> str:
    parts = [status.state + (f" ({status.detail})" if status.detail else "")]
    if status.stage is not None:
        parts.append(f"{status.stage}, {math.floor(100 * status.share_done)}%")
    left = "" if status.seconds_left is None else f", about {duration_text(status.seconds_left)} left"
    return ": ".join(parts) + left


def _status_lines(found: "FolderStatus") -> list[str]:
    lines = [_status_text(found.whole)]
    if found.records:
        counts = Counter(record.state for record in found.records.values())
        lines.append(", ".join(f"{count:,} {state}" for state, count in counts.most_common()) + ".")
        named = [(name, each) for name, each in found.records.items() if each.state not in ("done", "waiting")]
        named.sort(key=lambda item: item[1].state == "failed")
        lines += short_list([f"{name}: {_status_text(record)}" for name, record in named])
        if found.whole.state == "done" and found.stale_table:
            lines.append(f"{found.stale_table} is out of date. To rewrite it, run the same command with --merge.")
    return [*lines, _ADVICE[found.whole.state]] if found.whole.state in _ADVICE else lines


def doctor(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="The folder where results will be written.")] = Path(),
) -> None:
    """Check the installation, and say how to fix each problem.

    It checks that the MPI library matches the launcher, and looks at the processor, the cache and the file system.
    """
    with session(resumable=False) as job:
        from avmpi.operations.doctor import examine

        findings = examine(folder, job.ranks)
        job.ranks.on_leader(lambda: _say_findings(findings))


def _say_findings(findings: list["Finding"]) -> None:
    for finding in findings:
        say(f"{finding.level:<9}{finding.topic}: {finding.text}")
        if finding.fix:
            say(f"{'':9}Fix: {finding.fix}")
    problems = sum(finding.level == "problem" for finding in findings)
    if problems:
        raise InputError(f"Found {counted(problems, 'problem')}. Apply each fix above, and run avmpi doctor again.")
