"""Find out what a file is, and hand it to its reader."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from avmpi.errors import InputError
from avmpi.recordings.arrays import array_recording
from avmpi.recordings.files import sibling
from avmpi.recordings.leads import settle_leads
from avmpi.recordings.recording import BeatList, Recording
from avmpi.recordings.wfdb_annotations import is_annotation_file
from avmpi.recordings.wfdb_record import read_wfdb
from avmpi.recordings.wording import summary
from avmpi.settings import Settings


def read_record(path: str | Path, settings: Settings) -> Recording:
    """Read any signal, annotation, RR or beat file."""
    path = Path(path)
    header = sibling(path, "hea") or sibling(path.with_suffix(""), "hea")
    if header is None:
        raise InputError(f"There is no WFDB record {path}. Check the path.")
    if path.is_file() and is_annotation_file(path):
        return _finished(replace(read_wfdb(header, replace(settings, annotations=path.suffix)), leads=()), settings)
    return _finished(read_wfdb(header, settings), settings)


def read_beats(path: str | Path, atrial_path: str | Path | None, settings: Settings) -> Recording:
    """Read a table of beats and, optionally, one of atrial activations."""
    import pandas as pd

    table = pd.read_csv(path)
    more = {name: table[name].to_numpy(float) for name in ("aa_mean_ms", "aa_sd_ms", "sqi") if name in table}
    status = np.array(table["status"].tolist()) if "status" in table else None
    beats = BeatList(time_ms=table["time_ms"].to_numpy(float), status=status, **more)
    atrial_ms = None if atrial_path is None else pd.read_csv(atrial_path)["time_ms"].to_numpy(float)
    files = tuple(Path(file) for file in (path, atrial_path) if file)
    return _finished(
        Recording(name=files[0].stem, format="CSV", beats=beats, atrial_ms=atrial_ms, files=files), settings
    )


def from_arrays(
    signal: ArrayLike, rate_hz: float, *, names: Sequence[str] | None = None, unit: str = "mV", name: str = "signal"
) -> Recording:
    """A recording from one lead, or from several as rows or columns. NaN marks missing samples."""
    return _finished(array_recording(signal, rate_hz, names, unit, name), Settings())


def _finished(recording: Recording, settings: Settings) -> Recording:
    recording = settle_leads(recording, settings)
    return replace(recording, notes=(summary(recording), *recording.notes))
