import os
import subprocess
import sys
from pathlib import Path


def test_the_kernels_agree_with_their_twins_on_a_processor_without_wide_vectors():
    tests = [f"{Path(__file__).parent}/test_{name}.py" for name in ("particle_step", "drift", "backward", "cell_chain")]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "twin", *tests],
        env=os.environ | {"NUMBA_CPU_NAME": "generic"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout
