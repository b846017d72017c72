"""Compiling the kernels once, safely for many ranks and jobs that share a cache."""

import contextlib
import fcntl

import numpy as np

from avmpi.cluster.ranks import Ranks
from avmpi.cluster.threads import Threads
from avmpi.inference.beat_proposal import node_model
from avmpi.inference.learning.windows import infer_windows
from avmpi.inference.particle_filter import Workers
from avmpi.inference.periods import mean_of
from avmpi.inference.segment_filter import SegmentFilter
from avmpi.inference.smoother import sample_backward
from avmpi.model.forward import conduct
from avmpi.model.parameters import UPPER
from avmpi.observations import observe
from avmpi.pipeline.job import Job
from avmpi.settings import Settings
from avmpi.simd.compiling import cache_dir
from avmpi.timing import Stopwatch

COMPILING = "Compiling for this processor, which is needed once and takes about half a minute"


def is_warm() -> bool:
    return (cache_dir() / "ready").exists()


def warm_up(job: Job) -> None:
    """The leader goes first, which is enough for a shared cache. The lock serves other jobs and node-local caches."""
    if job.ranks.leads and not is_warm():
        job.progress(COMPILING, 0, 1)
        _compile()
        job.progress(COMPILING, 1, 1)
    job.ranks.barrier()
    _compile()


def _compile() -> None:
    if is_warm():
        return
    with (cache_dir() / "lock").open("w") as lock:
        with contextlib.suppress(OSError):  # some file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not is_warm():
            call_every_kernel()
            (cache_dir() / "ready").touch()


def call_every_kernel() -> None:
    conduct(UPPER, [0.0])
    workers = Workers(Ranks(), Threads(1), Stopwatch())
    observations = observe(700.0 * np.arange(3))
    mean_of(infer_windows(observations, 250.0), observations.time_ms, np.arange(1, 3))
    for drift in (1, "auto"):
        model, later = node_model(observations, Settings(particles=500, candidates=100, drift=drift)), None
        for beat, candidates in reversed(list(SegmentFilter(model, range(len(observations)), workers))):
            if candidates is not None:
                later = sample_backward(beat, [candidates], later, range(4), model.dynamics, 0, workers.threads)
