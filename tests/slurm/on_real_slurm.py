"""The job scripts on a real SLURM of two nodes. `make test-slurm` runs this file; `make test` does not collect it."""

import csv
import json
import re
import resource
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from tests.patients import avmpi, observed, write_inputs
from tests.slurm.two_nodes import NODES, PROJECT, running_slurm, until

AWKWARD = "Åsa's 1; $(touch pwned) *"
SMALL = ["--method", "particle", "--particles", "5000", "--trajectories", "100", "--candidates", "500"]
LONG = ["--method", "particle", "--particles", "100000", "--trajectories", "100", "--candidates", "500"]


@pytest.fixture(scope="module")
def slurm():
    root = Path(tempfile.mkdtemp(prefix="avmpi-slurm-"))  # pytest's own folders are private, which munged refuses
    with running_slurm(root) as slurm:
        yield slurm
    shutil.rmtree(root)  # the logs stay if SLURM did not start


def cpu_s():
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    """The input, beats.csv and CPU seconds of an uninterrupted run without SLURM."""
    folder = tmp_path_factory.mktemp("long")
    inputs = write_inputs(folder / AWKWARD, observed(300, "ecg"))
    assert avmpi("run", *inputs, "-o", folder / "warm", "--duration", "10", *SMALL).returncode == 0
    before = cpu_s()
    assert avmpi("run", *inputs, "-o", folder / "out", "--threads", "1", *LONG).returncode == 0
    return inputs, (folder / "out/beats.csv").read_bytes(), cpu_s() - before


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("slurm-*.out")))


def estimating(out):
    return (out / "progress.json").exists() and "Estimating" in (out / "progress.json").read_text()


@pytest.mark.parametrize(("script", "launcher"), [("recording", "srun --mpi=pmi2"), ("holter", "mpiexec")])
def test_two_ranks_give_the_result_of_one_process(slurm, tmp_path, script, launcher):
    arguments = [*write_inputs(tmp_path / AWKWARD, observed(60)), *SMALL, "--segment-beats", "30"]
    assert avmpi("run", *arguments, "-o", tmp_path / "alone").returncode == 0
    out, env = tmp_path / AWKWARD / "out", {"AVMPI_LAUNCHER": launcher}
    job = slurm.submit(["--ntasks=2"], f"{script}.sbatch", *arguments, "-o", out, cwd=tmp_path, env=env)
    assert slurm.wait(job)["JobState"] == "COMPLETED", logs(tmp_path)
    assert json.loads((out / "run.json").read_text())["ranks"] == 2
    assert (out / "beats.csv").read_bytes() == (tmp_path / "alone/beats.csv").read_bytes()
    assert not list(tmp_path.rglob("pwned"))


def test_the_line_that_plan_prints_runs(slurm, tmp_path):
    printed = avmpi("plan", *write_inputs(tmp_path / AWKWARD, observed(30)), *SMALL, cwd=tmp_path).stdout
    job = slurm.call("bash", "-c", printed.splitlines()[-1], cwd=tmp_path).split()[-1]
    assert slurm.wait(job)["JobState"] == "COMPLETED", logs(tmp_path)
    assert (tmp_path / "result/beats.csv").exists()


def test_a_job_that_hits_its_limit_requeues_and_gives_the_same_result(slurm, tmp_path, long_run):
    inputs, expected, seconds = long_run
    # SLURM's shortest limit is a minute. The first launch idles through most of it, leaving too little for the run.
    late, left_s = tmp_path / "late-avmpi", min(seconds / 2, 40)
    late.write_text(
        "#!/bin/bash\n"
        f"(( ${{SLURM_RESTART_COUNT:-0}} )) || sleep $((SLURM_JOB_END_TIME - $(date +%s) - {left_s:.0f}))\n"
        f'exec {shlex.quote(sys.executable)} -m avmpi "$@"\n'
    )
    late.chmod(0o755)
    options = ["--ntasks=2", "--time=1", "--signal=B:CONT@1"]  # the usual warning would come at once in so short a job
    env = {"AVMPI_COMMAND": str(late)}
    facts = slurm.wait(slurm.submit(options, "recording.sbatch", *inputs, "-o", "out", *LONG, cwd=tmp_path, env=env))
    assert facts["JobState"] == "COMPLETED" and int(facts["Restarts"]) >= 1, logs(tmp_path)
    assert "Stopped because the SLURM job is about to end" in logs(tmp_path)
    assert (tmp_path / "out/beats.csv").read_bytes() == expected


def test_the_merge_waits_for_an_array_task_that_requeues(slurm, tmp_path, long_run):
    inputs, expected, _ = long_run
    write_inputs(tmp_path / "short", observed(20, "ecg"))
    with (tmp_path / "list.csv").open("w", newline="") as file:
        rows = [["name", "beats", "particles"], [AWKWARD, inputs[1], ""], ["short", "short/observations.csv", 2000]]
        csv.writer(file).writerows([*rows, ["absent", "absent.csv", ""], ["other", "short/observations.csv", 3000]])
    submit = [PROJECT / "slurm/submit-array.sh", "cohort", "2", "--ntasks=1", "--"]
    array, merge = re.findall(r"\d+", slurm.call(*submit, "--cohort", "list.csv", "-o", "out", *LONG, cwd=tmp_path))

    out = until(lambda: next((tmp_path / "out").glob("Åsa*"), None), "the first record")
    until(lambda: estimating(out), "the filter")
    slurm.call("scancel", "--batch", "--signal=USR1", f"{array}_1")  # the warning that SLURM sends before the limit

    assert slurm.wait(merge)["JobState"] == "COMPLETED", logs(tmp_path)
    assert [slurm.show(f"{array}_{task}")["Restarts"] for task in (1, 2)] == ["1", "0"]
    with (tmp_path / "out/cohort.csv").open() as file:
        states = {row["name"]: row["status"] for row in csv.DictReader(file)}
    assert states == {AWKWARD: "done", "short": "done", "absent": "failed", "other": "done"}
    assert (out / "beats.csv").read_bytes() == expected


def test_a_cancelled_task_stays_cancelled_and_the_merge_reports_it(slurm, tmp_path, long_run):
    shutil.copy(long_run[0][1], tmp_path / "a.csv")
    (tmp_path / "list.csv").write_text("beats\na.csv\n")
    submit = [PROJECT / "slurm/submit-array.sh", "cohort", "1", "--ntasks=1", "--"]
    array, merge = re.findall(r"\d+", slurm.call(*submit, "--cohort", "list.csv", "-o", "out", *LONG, cwd=tmp_path))
    until(lambda: estimating(tmp_path / "out/a"), "the filter")
    slurm.call("scancel", array)
    assert slurm.wait(merge)["ExitCode"] == "75:0", logs(tmp_path)
    facts = slurm.show(array)
    assert (facts["JobState"], facts["Restarts"]) == ("CANCELLED", "0")
    assert ",unfinished," in (tmp_path / "out/cohort.csv").read_text()


def test_a_particle_study_as_an_array(slurm, tmp_path):
    record = write_inputs(tmp_path / AWKWARD, observed(30, "ecg"))[1]
    submit = [PROJECT / "slurm/submit-array.sh", "particles", "2", "--ntasks=1", "--"]
    study = [record, "-o", "out", "--counts", "1000,4000", "--seeds", "3"]
    array, merge = re.findall(r"\d+", slurm.call(*submit, *study, cwd=tmp_path))
    assert [slurm.wait(job)["JobState"] for job in (f"{array}_1", f"{array}_2", merge)] == ["COMPLETED"] * 3
    assert len((tmp_path / "out/runs.csv").read_text().splitlines()) == 1 + 2 * 3, logs(tmp_path)


@pytest.mark.parametrize(("kind", "particles"), [("strong", ["5000", "5000"]), ("weak", ["5000", "10000"])])
def test_scaling(slurm, tmp_path, kind, particles):
    job = slurm.submit(["--ntasks=2"], f"{kind}-scaling.sbatch", "5000", "table.csv", cwd=tmp_path)
    assert slurm.wait(job)["JobState"] == "COMPLETED", logs(tmp_path)
    with (tmp_path / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["ranks"], row["particles"]) for row in rows] == list(zip("12", particles, strict=True))


ON_BOTH_NODES = ["--ntasks=2", "--nodes=1-2", "--spread-job", "--time=20"]


@pytest.fixture(scope="module")
def holter(tmp_path_factory):
    """Twenty minutes of ECG, with the beats.csv of a plain run."""
    folder = tmp_path_factory.mktemp("holter")
    assert avmpi("simulate", "-o", folder, "--duration", "20m", "--seed", 1).returncode == 0
    arguments = [folder / "patient", "--segment-beats", 150]
    assert avmpi("run", *arguments, "-o", folder / "plain").returncode == 0
    return arguments, (folder / "plain/beats.csv").read_bytes()


@pytest.fixture
def both_up(slurm):
    yield
    for node in set(NODES) - set(slurm.nodes):
        slurm.boot(node)
    slurm.await_idle()


@pytest.mark.parametrize("launcher", ["srun --mpi=pmi2", "mpiexec"])
def test_two_nodes_share_each_beat_and_compile_for_themselves(slurm, tmp_path, long_run, launcher):
    inputs, expected, _ = long_run
    env = {"AVMPI_LAUNCHER": launcher}
    facts = slurm.wait(slurm.submit(ON_BOTH_NODES, "holter.sbatch", *inputs, "-o", "out", *LONG, cwd=tmp_path, env=env))
    assert (facts["JobState"], facts["NumNodes"]) == ("COMPLETED", "2"), logs(tmp_path)
    assert json.loads((tmp_path / "out/run.json").read_text())["groups"] == 1
    assert (tmp_path / "out/beats.csv").read_bytes() == expected
    first, second = (slurm.files_on(node, "avmpi-*/*/ready") for node in NODES)
    assert not first[0].samefile(second[0])


@pytest.mark.parametrize("lost", NODES)
def test_a_holter_survives_the_loss_of_a_node(slurm, tmp_path, holter, both_up, lost):
    """The first node has the job's script, the leader and the folder's lock."""
    arguments, expected = holter
    job = slurm.submit(ON_BOTH_NODES, "holter.sbatch", *arguments, "-o", "out", cwd=tmp_path)
    until(lambda: len(list(tmp_path.glob("out/checkpoints/result-*"))) >= 2, "two segments")
    assert slurm.show(job)["NumNodes"] == "2"
    slurm.lose(lost)
    assert not (tmp_path / "out/beats.csv").exists()
    facts = until(lambda: (facts := slurm.wait(job))["JobState"] != "NODE_FAIL" and facts, "the requeued job")
    assert (facts["JobState"], facts["Restarts"], facts["NumNodes"]) == ("COMPLETED", "1", "1"), logs(tmp_path)
    assert (tmp_path / "out/beats.csv").read_bytes() == expected


def test_a_cohort_survives_the_loss_of_a_node(slurm, tmp_path, holter, both_up):
    (record, *flags), expected = holter
    (tmp_path / "list.csv").write_text(f"name,record\na,{record}\nb,{record}\n")
    submit = [PROJECT / "slurm/submit-array.sh", "cohort", "2", "--ntasks=2", "--"]
    array, merge = re.findall(r"\d+", slurm.call(*submit, "--cohort", "list.csv", "-o", "out", *flags, cwd=tmp_path))
    until(lambda: list(tmp_path.glob("out/b/checkpoints/result-*")), "a segment")
    first, second = (slurm.show(f"{array}_{task}")["NodeList"] for task in (1, 2))
    slurm.lose(second)
    assert first != second and slurm.wait(merge)["JobState"] == "COMPLETED", logs(tmp_path)
    assert [slurm.show(f"{array}_{task}")["Restarts"] for task in (1, 2)] == ["0", "1"]
    assert [(tmp_path / "out" / name / "beats.csv").read_bytes() for name in "ab"] == [expected] * 2
