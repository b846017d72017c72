"""avmpi as users get it: installed into a clean environment outside the checkout. `make test-package` runs this.

It needs the package index, and the git install takes the last commit, not the working tree.
"""

import json
import os
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
from uv import find_uv_bin

ROOT = Path(__file__).parents[2]
_NOT_INHERITED = ("PYTHON", "VIRTUAL_ENV", "MPI4PY", "LD_LIBRARY_PATH", "NUMBA_CACHE_DIR")


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def away(tmp_path_factory):
    """The folder of the builds, the environment and a simulated patient."""
    folder = tmp_path_factory.mktemp("away")
    call(find_uv_bin(), "build", "--python", sys.executable, "--out-dir", folder / "dist", ROOT)
    call(sys.executable, "-m", "avmpi", "simulate", "--duration", "20", "-o", folder / "patient")
    yield folder
    shutil.rmtree(folder)


def install(away, source, extras):
    """A new environment's tools, and its avmpi package.

    numba's cache goes by a file's place and time. These are kept the same, so that only the first install compiles.
    """
    address = {
        "wheel": next(away.glob("dist/*.whl")).as_uri(),
        "sdist": next(away.glob("dist/*.tar.gz")).as_uri(),
        "git": f"git+{ROOT.as_uri()}",
    }[source]
    home = away / "environment"
    call(find_uv_bin(), "venv", "--clear", "--python", sys.executable, home, cwd=away)
    call(find_uv_bin(), "pip", "install", "--python", home, f"avmpi{extras} @ {address}", cwd=away)
    (package,) = home.glob("lib/*/site-packages/avmpi")
    for path in package.rglob("*.py"):
        os.utime(path, (0, zlib.crc32(path.read_bytes()) // 2))
    return home / "bin", package


@pytest.mark.parametrize(("source", "with_mpi"), [("wheel", False), ("sdist", True), ("git", True)])
def test_an_install_runs_the_main_job(away, source, with_mpi, tmp_path):
    tools, package = install(away, source, "[mpich]" if with_mpi else "")
    committed = call("git", "ls-tree", "-r", "--name-only", "HEAD", "avmpi", "configs", cwd=ROOT).splitlines()
    wanted = [name.removeprefix("avmpi/") for name in committed if (ROOT / name).exists()]
    assert "py.typed" in wanted and [name for name in wanted if not (package / name).exists()] == []

    environment = {name: value for name, value in os.environ.items() if not name.startswith(_NOT_INHERITED)} | {
        "PATH": f"{tools}:/usr/bin:/bin",
        "AVMPI_CACHE_DIR": str(away / "kernels"),
        "PYTHONPYCACHEPREFIX": str(away / "bytecode"),
    }
    assert (tools / "mpiexec").exists() == with_mpi
    if not with_mpi:
        environment["MPI4PY_LIBMPI"] = str(away / "none")  # hides the machine's own MPI library, if it has one
    launcher = [tools / "mpiexec", "-n", "2"] if with_mpi else []
    run = ["run", away / "patient/patient", "-o", "result", "--config", "quick", "--threads", "1"]
    call(*launcher, tools / "avmpi", *run, cwd=tmp_path, env=environment)

    record = json.loads((tmp_path / "result/run.json").read_text())
    assert (record["state"], record["ranks"]) == ("done", 2 if with_mpi else 1)
    assert ("MPICH" in record["mpi_library"]) if with_mpi else record["mpi_library"] is None
    assert record["settings"]["particles"] == 1000 and record["beats_by_status"]["ok"] > 10
    assert "Fast pathway refractory period" in (tmp_path / "result/report.html").read_text(encoding="utf-8")
    assert (tmp_path / "result/figures/trends.pdf").stat().st_size > 5000
