"""Run this checkout and release 0.2.0 in turn, each in processes of its own."""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
RELEASE = "675bca9"
_ONLY_THE_RELEASE_NEEDS = ("plotly",)


class Measured(NamedTuple):
    wall_s: float
    peak_gib: float
    record: dict[str, Any]  # the run's run.json


class Version(NamedTuple):
    """A folder that holds the package, and one for its compiled kernels."""

    source: Path
    cache: Path

    @property
    def environment(self) -> dict[str, str]:
        own = {"AVMPI_CACHE_DIR": str(self.cache), "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(self.source)}
        # An installed package has its bytecode.
        return {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"} | own

    def run(self, *arguments: object) -> Measured:
        """Time `avmpi run` with these arguments, on one thread."""
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "avmpi", "run", *map(str, arguments), "--threads=1", "-o", out]
            began = time.perf_counter()
            process = subprocess.Popen(command, cwd=self.source, env=self.environment, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                raise subprocess.CalledProcessError(process.returncode, command)
            record = json.loads(Path(out, "run.json").read_text())
            return Measured(time.perf_counter() - began, usage.ru_maxrss / 2**20, record)

    @contextlib.contextmanager
    def serving(self, script: Path) -> Iterator["Server"]:
        """Start a script that answers each line of JSON on its input with one on its output."""
        pipe = subprocess.PIPE
        command = [sys.executable, "-P", str(script)]
        with subprocess.Popen(command, env=self.environment, stdin=pipe, stdout=pipe, text=True, bufsize=1) as process:
            yield Server(process)


class Server(NamedTuple):
    process: "subprocess.Popen[str]"

    def ask(self, **request: Any) -> Any:
        print(json.dumps(request), file=self.process.stdin)
        return self.answer()

    def answers_by(self, deadline_s: float) -> bool:
        """Wait for an answer until this time of `time.perf_counter`, and tell whether one is there to read."""
        assert self.process.stdout
        return bool(select.select([self.process.stdout], [], [], max(deadline_s - time.perf_counter(), 0))[0])

    def answer(self) -> Any:
        assert self.process.stdout
        return json.loads(self.process.stdout.readline())


class Turns(NamedTuple):
    """A request to one server, or to several at once, and how long they may work at a time."""

    servers: Sequence[Server]
    request: Mapping[str, Any]
    turn_s: float


def seconds_in_turns(contestants: Sequence[Turns]) -> list[float]:
    """Return the wall time that each contestant needs, when they take turns and the others are suspended.

    A shared machine's speed drifts by a third within a minute. In turns, all meet the same speeds.
    """
    seconds, working = [0.0] * len(contestants), list(range(len(contestants)))
    everyone = [server for each in contestants for server in each.servers]
    _signal(everyone, signal.SIGSTOP)
    for servers, request, _ in contestants:
        for server in servers:
            print(json.dumps(request), file=server.process.stdin)
    try:
        while working:
            place = working.pop(0)
            servers, _, turn_s = contestants[place]
            began = time.perf_counter()
            _signal(servers, signal.SIGCONT)
            have_answered = all(server.answers_by(began + turn_s) for server in servers)
            _signal(servers, signal.SIGSTOP)
            seconds[place] += time.perf_counter() - began
            if not have_answered:
                working.append(place)
    finally:
        _signal(everyone, signal.SIGCONT)
    for server in everyone:
        server.answer()
    return seconds


def _signal(servers: Sequence[Server], number: int) -> None:
    for server in servers:
        server.process.send_signal(number)


@contextlib.contextmanager
def both_versions() -> Iterator[tuple[Version, Version]]:
    """Unpack the release from the repository's history. Yield it, and then this checkout."""
    with tempfile.TemporaryDirectory() as work:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x"], cwd=work, input=archive, check=True)
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", work]
        install += ["--constraint", "requirements-dev.txt", *_ONLY_THE_RELEASE_NEEDS]
        subprocess.run(install, cwd=work, check=True)
        yield Version(Path(work), Path(work, "cache")), Version(ROOT, Path(work, "cache"))
