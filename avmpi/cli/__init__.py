"""The command line: arguments, progress and messages. Heavy modules are imported late, so that --help is quick."""

import os
import time

STARTED_AT = time.time()


def main() -> None:
    # avmpi runs its own threads. This must come before NumPy is imported.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    from avmpi.cli.app import app
    from avmpi.cluster.launch import keep_freed_memory

    keep_freed_memory()
    app(prog_name="avmpi")
