import numpy as np
import pytest
import wfdb

from tests.signals import made

SECONDS = 90
TIMES = made.af_times(SECONDS)
MISSED = 40


@pytest.fixture
def files(tmp_path):
    """An ECG of AF, and a list of its beats that lacks one."""
    mv = made.af_ecg(TIMES, SECONDS).T
    wfdb.wrsamp("holter", 250, ["mV"] * 2, ["II", "V1"], mv, fmt=["16"] * 2, write_dir=str(tmp_path))
    np.savetxt(tmp_path / "listed.csv", np.delete(TIMES, [MISSED]), "%.3f", header="time_ms", comments="")
    return tmp_path / "holter", tmp_path / "listed.csv"
