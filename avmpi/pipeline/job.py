"""What a piece of work is given besides its input: who does it, whom it tells, and when it must stop."""

import importlib.metadata
import platform
from dataclasses import dataclass, field

from avmpi.cluster.ranks import Ranks
from avmpi.cluster.stopping import StopRule
from avmpi.progress import Progress, silent
from avmpi.timing import Stopwatch


@dataclass(frozen=True)
class Job:
    """By default a lone, silent process that never stops early. Only the leader calls `progress`."""

    ranks: Ranks = field(default_factory=Ranks)
    progress: Progress = silent
    stop: StopRule = field(default_factory=StopRule)
    watch: Stopwatch = field(default_factory=Stopwatch)


def versions() -> dict[str, str]:
    packages = ("avmpi", "numpy", "numba", "scipy", "h5py", "wfdb")
    return {"python": platform.python_version(), **{name: importlib.metadata.version(name) for name in packages}}
