from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from avmpi.observations import observe
from avmpi.pipeline.job import Job
from avmpi.studies.accuracy import accuracy_study, score
from avmpi.studies.design import Design
from avmpi.studies.runner import run_study


def test_scores_of_a_case_worked_by_hand():
    """The first true beat is missed, one is invented, and the fast pathway is silent at the last."""
    true_ms, true = np.array([100.0, 1000, 2000, 61_000]), np.array([1.0, 500, 600, 700])
    phi = np.column_stack([[1, 500, 600, np.nan], true, true, true])
    median = np.array([510.0, 9999, 570, 740])[:, None] + np.zeros(4)
    offsets = {"median": 0, "mode": 100, "q10": -20, "q90": 20, "q025": -35, "q975": 35}
    posterior = SimpleNamespace(
        observations=observe([1008, 1500, 2008, 61_008]),
        statistic=lambda name: median + offsets[name],
        prior_phi=np.full((3, 4), 600.0),
        status=np.array(["ok"] * 4),
        log_evidence=np.full(4, -6.0),
    )
    scores = score(SimpleNamespace(beat_ms=true_ms, phi=phi), posterior)
    expected = {
        "l1_median": (20, 80 / 3),
        "l1_mode": (90, 320 / 3),
        "l1_prior": (50, 200 / 3),
        "l1_min_median": (10, 25),
        "cover80": (50, 100 / 3),
        "cover95": (100, 200 / 3),
        "true_high": (600, 700),
    }
    for name, values in expected.items():
        assert scores[name][:2] == pytest.approx(values), name
    assert scores["log_evidence"] == pytest.approx(-6, abs=0.01)


def test_the_study_compares_drifts_on_the_same_patients(tmp_path):
    design = Design("accuracy", "quick", patients=2, first_patient=3, drifts="1,0.5", threads=1)
    run_study(accuracy_study(design), tmp_path, Job())
    table = pd.read_csv(tmp_path / "accuracy.csv").set_index(["drift", "source", "mode", "trend", "property"])
    assert len(table) == 2 * 2 * 2 * 3 * 4
    first, second = table.xs(1.0), table.xs(0.5)
    np.testing.assert_allclose(second.relative_l1_median, second.l1_median / first.l1_median, atol=1e-3)
    assert (second.l1_median != first.l1_median).all()
    assert first.xs("all", level="trend").cover95.mean() > 75
    drifts = pd.read_csv(tmp_path / "drifts.csv").set_index(["drift", "source", "mode", "trend"]).xs(0.5)
    over_properties = second.relative_l1_median.groupby(level=[0, 1, 2]).mean()
    assert (drifts.relative_l1_median - over_properties).abs().max(skipna=False) < 2e-3
    assert drifts.log_evidence.between(-8, -6).all()
    tests = pd.read_csv(tmp_path / "tests.csv")
    assert set(tests.less_than) == {"the mode's", "the prior's", "the ecg filter's", "the egm filter's", "drift 1's"}
