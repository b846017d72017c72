import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("AVMPI_SHARED", Path(__file__).parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings (`data/`) and reference values (`reference/`), which the project does not hold."""
    if not (SHARED / "data").is_dir():
        pytest.skip("no real recordings or reference values: put them in ../shared or set AVMPI_SHARED")
    return SHARED
