"""What is not the filter is shared too, and gives the same files."""

import os
import signal

import numpy as np
import pytest

from avmpi.cluster import helping
from avmpi.cluster.helping import with_helpers
from avmpi.cluster.processes import Processes, affordable
from avmpi.core.errors import InputError, Stopped
from avmpi.core.settings import Settings
from avmpi.pipeline import small_segments
from avmpi.pipeline.job import Job
from avmpi.signals import extract
from avmpi.simulation.patients import simulate
from avmpi.store import checkpoints
from avmpi.store.tables import csv_bytes, observation_tables
from tests.pipeline.runs import StopAfter, inputs, run, run_for_tables, tables


def where(item):
    if item == "bad":
        raise InputError("a bad item")
    if item == "fatal":
        os.kill(os.getpid(), signal.SIGKILL)
    return item, os.getpid()


def extracted(mode, *mapper):
    recording = simulate(seed=1, duration="7m").recording()
    observations = extract(recording, Settings(mode=mode), lambda *_: None, *mapper)
    return [b"".join(csv_bytes(table)) for table in observation_tables(observations).values()], observations.notes


@pytest.mark.mpi(min_size=3)
@pytest.mark.parametrize("round_bytes", [helping._ROUND_BYTES, 40])
def test_all_ranks_help_and_the_results_keep_their_order(world, monkeypatch, round_bytes):
    monkeypatch.setattr(helping, "_ROUND_BYTES", round_bytes)
    items, pids = zip(*with_helpers(world, lambda mapper: list(mapper(where, iter(range(100))))), strict=True)
    assert items == tuple(range(100)) and set(pids) == set(world.allgather(os.getpid()))
    with pytest.raises(InputError, match="a bad item"):
        with_helpers(world, lambda mapper: list(mapper(where, [0, "bad", 2])))
    assert with_helpers(world, lambda mapper: next(mapper(where, range(100)))[0]) == 0  # it may leave the rest undone


@pytest.mark.mpi(min_size=2)
def test_ranks_extract_what_one_does(world):
    assert with_helpers(world, lambda mapper: extracted("egm", mapper)) == world.on_leader(lambda: extracted("egm"))


def test_processes_extract_what_one_does():
    assert extracted("ecg", Processes(2)) == extracted("ecg")


def test_short_work_starts_no_process_and_a_killed_one_is_a_stop():
    assert {pid for _, pid in Processes(2, alone_s=600)(where, range(9))} == {os.getpid()}
    with pytest.raises(InputError, match="a bad item"):
        list(Processes(2)(where, [0, "bad"]))
    with pytest.raises(Stopped, match="was killed"):
        list(Processes(2)(where, [0, "fatal"]))
    assert (affordable(64, 8e9), affordable(4, 8e9), affordable(4, 1e9)) == (11, 4, 1)


def test_small_segments_in_processes_give_the_same_tables_and_can_stop(tmp_path, monkeypatch):
    arguments = inputs(tmp_path, "ecg", 75)
    run_for_tables(arguments, tmp_path / "alone")
    with pytest.raises(Stopped):  # this leaves a segment half done
        run(arguments, tmp_path / "out", Job(stop=StopAfter(5)))
    monkeypatch.setattr(small_segments, "FEWEST_BEATS", 20)

    def stop_after_one(stage, done, total):
        if stage.startswith("Estimating") and done:
            job.stop.request("the test says so")

    with pytest.raises(Stopped, match="the test says so"):
        run(arguments, tmp_path / "out", job := Job(progress=stop_after_one), threads=2)
    assert sorted(path.name[:12] for path in (tmp_path / "out/checkpoints").iterdir()) == [
        "observations",
        "result-00000",
    ]
    run(arguments, tmp_path / "out", threads=2)
    assert tables(tmp_path / "out") == tables(tmp_path / "alone")


def test_a_small_segment_writes_no_candidates(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "Table", None)
    assert (run(inputs(tmp_path, "ecg"), tmp_path / "out").posterior.status == "ok").sum() > 30


@pytest.mark.mpi(min_size=3)
@pytest.mark.parametrize(("file_bytes", "writers"), [(checkpoints.FILE_BYTES, {1}), (78_000, {1, 2}), (1000, {3})])
def test_ranks_write_as_few_files_as_the_data_need(world, common_folder, monkeypatch, file_bytes, writers):
    """The candidates take about 70 kB, and the parents 85."""
    monkeypatch.setattr(checkpoints, "FILE_BYTES", file_bytes)
    arguments, together = world.on_leader(lambda: inputs(common_folder, "egm")), {"ranks_per_segment": world.size}
    with pytest.raises(Stopped):
        run(arguments, common_folder / "out", Job(world, stop=StopAfter(6)), drift=1, **together)
    names = [path.stem for path in (common_folder / "out/checkpoints/segment-00000").glob("*-of-*.h5")]
    world.barrier()
    assert {name.split("-")[0] for name in names} == {"beats", "parents"}
    assert {int(name.split("-")[-1]) for name in names} == writers
    run(arguments, common_folder / "out", Job(world), drift=1, **together)
    world.on_leader(lambda: run_for_tables(arguments, common_folder / "alone"))
    assert np.array_equal(tables(common_folder / "out"), tables(common_folder / "alone"))
