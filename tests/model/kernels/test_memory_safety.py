"""Compiled code checks no index, so every size that it trusts is checked before it runs."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import avmpi
from avmpi.core.observations import observe
from avmpi.model import drift as plain_drift
from avmpi.model.atrial_walk import Atria, plain_walk
from avmpi.model.kernels import backward, drift
from avmpi.model.kernels.particle_step import run_batch
from avmpi.model.particle_step import run_plain_batch
from avmpi.model.particles import IMPULSES, LONG_AGO, MOST_ATRIAL, PER_MS, STATE_WORDS, Batch, Step, as_blocks
from avmpi.simd.compiling import KERNEL_SOURCES
from avmpi.simd.streams import stream
from tests.cli.test_analysis import invoke
from tests.patients import THETA, observed, write_inputs

KEY, ATRIA = stream(0, 0, 0), Atria(160.0, 0.0, 20.0)


def test_with_every_index_checked_the_kernels_survive_extreme_input():
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", Path(__file__).with_name("extremes.py")]
    run = subprocess.run(command, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_a_burst_of_atrial_times_gets_a_message(tmp_path):
    usual = observed(800)
    burst_ms = np.linspace(*usual.time_ms[15:17], 2002)[1:-1].round(3)
    arguments = write_inputs(tmp_path, observe(usual.time_ms, atrial_ms=np.union1d(usual.atrial_ms, burst_ms)))
    refused = invoke("run", *arguments, "--particles", 100, "-o", tmp_path / "out")
    assert refused.exit_code == 2 and "More than 1,000 atrial times" in refused.output


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda seen: {"time_ms": seen.time_ms * 50}, "ends an interval of"),
        (lambda seen: {"time_ms": seen.time_ms / 50}, "ends an interval of"),
        (lambda seen: {"time_ms": seen.time_ms[::-1]}, "must rise"),
        (lambda seen: {"time_ms": seen.time_ms + 1e15}, "the limit is"),
        (lambda seen: {"aa_sd_ms": seen.aa_sd_ms * np.inf}, "outside 0 to 500"),
        (lambda seen: {"sqi": seen.sqi[1:]}, "one for each beat"),
        (lambda seen: {"atrial_ms": np.full(50, np.nan)}, "missing or infinite"),
    ],
)
def test_observations_that_were_edited_by_hand_are_checked(change, message):
    seen = observed(12, "ecg")
    with pytest.raises(avmpi.InputError, match=message):
        avmpi.estimate(replace(seen, **change(seen)), particles=100)


@pytest.mark.parametrize("run", [run_batch, run_plain_batch])
@pytest.mark.parametrize(
    "wrong",
    [
        {"atrial": np.arange(MOST_ATRIAL + 1, dtype=np.int32)},
        {"parent_of": np.int32([0, 1])},
        {"parent_of": np.int32([0, -1])},
        {"parent_of": np.int32([0])},
        {"parents": np.zeros((1, 12 + IMPULSES), np.int32)},
        {"parents": np.zeros((1, 12 + IMPULSES + 5), np.int32)},
        {"theta": as_blocks(np.tile(THETA, (17, 1)))},
    ],
)
def test_a_step_refuses_sizes_that_do_not_fit(run, wrong):
    rows = np.zeros((2, 12 + STATE_WORDS), np.int32)
    given = {"atrial": np.int32([0]), "parent_of": np.int32([0, 0]), "parents": rows[:1]}
    given |= {"theta": as_blocks(np.tile(THETA, (2, 1)))} | wrong
    step, batch = (
        Step(False, False, 0, PER_MS, LONG_AGO, 0),
        Batch(np.uint32([0, 1]), given["parent_of"], given["parents"]),
    )
    with pytest.raises((ValueError, OverflowError), match=r"no room for (so many|each)|a theta and a parent|not there"):
        run(step, KEY, ATRIA, given["atrial"], batch, given["theta"], with_phi=True, with_rows=True)


@pytest.mark.parametrize("draw", [drift.draw_theta, plain_drift.draw_theta])
@pytest.mark.parametrize(("tries", "origin_of"), [([0], [0, 0]), ([0, 0], [0, 1]), ([0, 0], [0])])
def test_a_drift_refuses_them(draw, tries, origin_of):
    with pytest.raises(ValueError, match="particle"):
        draw(KEY, np.uint32([0, 1]), np.int32(tries), np.float32([THETA]), np.int32(origin_of))


def test_the_walk_and_backward_sampling_refuse_them():
    with pytest.raises(OverflowError):
        plain_walk(np.empty(5), KEY, ATRIA, 0, 0.0, 0.0, 0.0, 5000.0)
    with pytest.raises(ValueError, match="a candidate"):
        backward.choose(np.empty((0, 13, 16), np.float32), np.float32([THETA]), np.zeros(1))


def test_a_change_to_any_kernel_renews_the_cache():
    package = Path(avmpi.__file__).parent
    hashed = {path for pattern in KERNEL_SOURCES for path in package.glob(pattern)}
    compiled = {path for path in package.rglob("*.py") if {"@kernel", "@plain", "@part"} & {*path.read_text().split()}}
    assert compiled and compiled <= hashed
