import numpy as np
import pandas as pd

from avmpi.inference.diagnostics import baseline_log_evidence, floored
from tests.cli.test_analysis import invoke
from tests.patients import observed, write_inputs


def test_every_drift_and_the_baseline_are_scored_on_the_same_beats(tmp_path):
    records = [write_inputs(tmp_path / str(beats), observed(beats, "ecg"))[1] for beats in (60, 900)]
    result = invoke(
        "study", "prediction", *records, "--beats", 200, "--particles", 2000, "--threads", 1, "-o", tmp_path / "out"
    )
    assert result.exit_code == 0, result.output
    short, long, both = pd.read_csv(tmp_path / "out/prediction.csv").to_dict("records")
    assert short["beats"] == 39 and 150 < long["beats"] <= 300 and both["beats"] == short["beats"] + long["beats"]
    assert abs(short["kernel density"] - floored(baseline_log_evidence(observed(60, "ecg"))[21:]).mean()) < 0.001
    assert np.isfinite(both["drift 1"]) and both["drift auto"] > both["drift 1"]
