import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import avmpi
from avmpi.inference.particle.particle_filter import ParticleFilter
from tests.cli.test_analysis import invoke
from tests.patients import avmpi as launch
from tests.patients import observed, write_inputs

TABLES = ("minutes.csv", "windows.csv", "hours.csv", "overall.csv")


@pytest.fixture
def beats(tmp_path):
    return write_inputs(tmp_path / "in", observed(900, "ecg"))


def test_it_gives_the_default_runs_periods_without_a_filter(tmp_path, beats, monkeypatch):
    assert invoke("run", *beats, "--particles", 3000, "--trajectories", 20, "-o", tmp_path / "full").exit_code == 0
    monkeypatch.delattr(ParticleFilter, "step")
    result = invoke("run", *beats, "--periods-only", "--particles", 10**9, "-o", out := tmp_path / "out")
    assert result.exit_code == 0 and "typical beat" not in result.output, result.output
    assert not (out / "beats.csv").exists() and {each.stem for each in out.glob("figures/*")} == {"periods", "verdict"}
    assert all((out / name).read_bytes() == (tmp_path / "full" / name).read_bytes() for name in TABLES)
    windows = pd.read_csv(out / "windows.csv")
    assert list(windows) == list(pd.read_csv(out / "hours.csv")) and windows.start_ms[1] == 300_000
    seen = avmpi.load(out).observations
    assert windows.rr_mean_ms[0] == pytest.approx(np.nanmean(seen.rr_ms[seen.time_ms < 300_000]), abs=0.001)
    assert np.isnan(avmpi.load(out).summary).all() and "periods only" in repr(avmpi.load(out))
    assert "periods_only = True" in invoke("run", *beats, "-o", out).output
    assert "no beats to smooth" in invoke("smooth", out).output
    assert invoke("report", out).exit_code == 0


def test_a_cohort_on_two_ranks_has_the_same_rows(tmp_path, beats):
    (tmp_path / "list.csv").write_text("record,name\nin/observations.csv,a\nin/observations.csv,b\n")
    done = launch("run", "--cohort", tmp_path / "list.csv", "--periods-only", "-o", tmp_path / "out", ranks=2)
    assert done.returncode == 0, done.stderr
    table, alone = pd.read_csv(tmp_path / "out/cohort.csv"), avmpi.estimate(beats[1], periods_only=True)
    np.testing.assert_allclose(table.r_sp_q025, alone.overall.q025[0, 1], atol=0.006)
    np.testing.assert_allclose(table.r_sp_narrowing, alone.narrowing[1], atol=0.001)


def test_it_can_be_planned_and_studies_of_beats_refuse_it(tmp_path, beats):
    assert "as periods only" in invoke("plan", *beats, "--periods-only").output
    refused = invoke("study", "agreement", beats[1], "--periods-only", "-o", tmp_path / "study")
    assert refused.exit_code == 2 and "single beats" in refused.output


def test_a_change_is_between_the_tables_means_and_a_wrong_period_is_refused():
    found = avmpi.estimate(replace(observed(900, "ecg"), clock=datetime.time(21, 55)), periods_only=True)
    change = found.change("day", "night").drop("rr")
    np.testing.assert_allclose(change.change_ms, found.overall.mean[2] - found.overall.mean[1], atol=1e-6)
    assert change.equals(found.change((0, "5m"), (300, "1h"))[:4]) and (change.q025 < change.q975).all()
    np.testing.assert_allclose(found.change("night", "day").q975[:4], -change.q025)
    for period, message in {"noon": "not a period", (1, 2, 3): "not a period", ("2h", "3h"): "no estimated"}.items():
        with pytest.raises(avmpi.InputError, match=message):
            found.change("day", period)
    with pytest.raises(avmpi.InputError, match="no clock"):
        avmpi.estimate(observed(50), periods_only=True).change("day", "night")
    with pytest.raises(avmpi.InputError, match="single beats"):
        found.plot("fit")
