"""Peak memory and CPU time of reading 48 hours of 12 leads at 1000 Hz, five minutes of each lead in turn.

Run `python -m tests.recordings.bench_long_files`. The files are sparse, so they take almost no disk.
"""

import multiprocessing
import os
import resource
import struct
import tempfile
import time
from pathlib import Path

from tests.recordings import made

LEADS, RATE_HZ, SECONDS = 12, 1000, 48 * 3600
COUNT = RATE_HZ * SECONDS


def sparse(path, head, size):
    os.truncate(made.write(path, head), len(head) + size)
    return path


def wfdb(folder, form, bits):
    sparse(folder / "long.dat", b"", COUNT * LEADS * bits // 8)
    return made.write(folder / "long.hea", f"long {LEADS} {RATE_HZ} {COUNT}\n" + f"long.dat {form} 200\n" * LEADS)


def edf(folder):
    head = [("0", 168), ("01.01.2000.00.00", 16), (256 * (LEADS + 1), 52), (SECONDS, 8), (1, 8), (LEADS, 4)]
    for field in zip(
        ("ECG", "", "mV", -1, 1, -200, 200, "", RATE_HZ, ""), (16, 80, 8, 8, 8, 8, 8, 80, 8, 32), strict=True
    ):
        head += [field] * LEADS
    raw = "".join(str(text).ljust(size) for text, size in head)
    return sparse(folder / "long.edf", raw.encode(), 2 * COUNT * LEADS)


def ishne(folder):
    head = bytearray(made.ishne_header(size=COUNT, leads=LEADS, rate_hz=RATE_HZ))
    struct.pack_into("<12h", head, 206, *[5000] * LEADS)
    return sparse(folder / "long.ecg", bytes(head), 2 * COUNT * LEADS)


def matlab(folder):
    import h5py

    path = made.matlab_73(folder / "long.mat", fs=float(RATE_HZ))
    with h5py.File(path, "r+") as file:
        file.create_dataset("ecg", (LEADS, COUNT), "f8", chunks=(1, 8192))
    return path


def text(folder):
    """One hour only: text cannot be sparse."""
    second = made.rows(*made.ecg(1, RATE_HZ).repeat(LEADS // 2, axis=1).T, form=".3f")
    with (folder / "long.csv").open("w") as file:
        file.writelines([f"# Sampling rate: {RATE_HZ}\n", *[second] * 3600])
    return folder / "long.csv"


def measure(path):
    started = time.process_time()
    leads = made.read(path).leads
    for first in range(0, leads[0].sample_count, 300 * RATE_HZ):
        for lead in leads:
            lead.read(first, first + 300 * RATE_HZ)
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    hours = leads[0].sample_count / RATE_HZ / 3600
    return f"{len(leads)} leads, {hours:g} h: {peak_mib:.0f} MiB, {time.process_time() - started:.0f} s"


if __name__ == "__main__":
    makers = {"WFDB 16": lambda folder: wfdb(folder, 16, 16), "WFDB 212": lambda folder: wfdb(folder, 212, 12)}
    for name, make in (makers | {"EDF": edf, "ISHNE": ishne, "MATLAB 7.3": matlab, "CSV": text}).items():
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"{name}: {pool.apply(measure, [make(Path(folder))])}", flush=True)
