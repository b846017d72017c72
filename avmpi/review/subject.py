"""What is under review: a record's or a run's beats before any correction, and the signals to judge them by."""

import hashlib
import importlib.metadata
import shlex
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from avmpi.errors import InputError
from avmpi.observations import Observations
from avmpi.pipeline.source import Source
from avmpi.progress import Progress
from avmpi.recordings.recording import Lead, Recording
from avmpi.settings import Settings, flag_of, result_settings
from avmpi.signals.extraction import uncorrected_beats
from avmpi.signals.traces import Floats
from avmpi.store.files import make_folder
from avmpi.store.observations_file import read_observations, write_observations
from avmpi.store.posterior_file import read_posterior
from avmpi.store.run_folder import RunFolder, input_hash

FILE_NAME = "corrections.csv"


@dataclass(frozen=True, kw_only=True)
class Subject:
    """`lost_ms` are the beats that a run's filter could not explain. `command` applies the corrections."""

    beats: Observations
    leads: tuple[Lead, ...]
    pause_ms: float
    corrections: Path
    command: str
    lost_ms: Floats = field(default_factory=lambda: np.empty(0))
    note: str = ""


def of_record(source: Source, settings: Settings, progress: Progress) -> Subject:
    corrections = source.corrections or Path(FILE_NAME)
    recording = replace(source, corrections=None).read(settings)
    return Subject(
        beats=_known_beats(recording, settings, corrections.parent, progress),
        leads=recording.leads,
        pause_ms=settings.pause_ms,
        corrections=corrections,
        command=_command(replace(source, corrections=corrections), settings, ["-o", "DIR"]),
    )


def of_run(path: Path, corrections: Path | None, progress: Progress) -> Subject:
    folder = RunFolder(path)
    if (record := folder.record()) is None:
        raise InputError(f"{path} holds no run. Give a record, or the folder of one run; a cohort has one for each.")
    settings = Settings(**record["settings"])
    named = record.get("source") or {"record": record.get("input", "")}  # 0.1.0 kept only the text
    source = Source(**{name: Path(each) for name, each in named.items()})
    corrections = corrections or source.corrections or path / FILE_NAME
    stored, lost_ms = read_observations(folder.observations), np.empty(0)
    if (path / "posterior.h5").is_file():
        posterior = read_posterior(path / "posterior.h5")
        stored, lost_ms = posterior.observations, posterior.observations.time_ms[posterior.status == "lost"]
    leads, note = tuple[Lead, ...](), ""
    try:
        recording = replace(source, corrections=None).read(settings)
    except InputError as error:
        if stored is None or source.corrections is not None:
            raise InputError(f"{error} If it was moved: avmpi review RECORD --corrections {corrections}") from None
        note = f"The signal is not shown. {error} If it was moved: avmpi review RECORD --corrections {corrections}"
    else:
        leads = recording.leads
        if stored is None or "source" not in record or input_hash(recording.files) != record["input_sha256"]:
            stored = _known_beats(recording, settings, corrections.parent, progress)
    return Subject(
        beats=stored,
        leads=leads,
        pause_ms=settings.pause_ms,
        corrections=corrections,
        command=_command(replace(source, corrections=corrections), settings, ["-o", str(path), "--overwrite"]),
        lost_ms=lost_ms,
        note=note,
    )


def _known_beats(recording: Recording, settings: Settings, folder: Path, progress: Progress) -> Observations:
    """Kept in a hidden file, since finding a day's beats takes a while."""
    key = input_hash(recording.files), recording.name, result_settings(settings), importlib.metadata.version("avmpi")
    make_folder(folder)
    path = folder / f".beats-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.h5"
    if (beats := read_observations(path)) is None:
        write_observations(path, beats := uncorrected_beats(recording, settings, progress))
    return beats


def _command(source: Source, settings: Settings, out: list[str]) -> str:
    words = ["avmpi", "run"]
    for name, path in vars(source).items():
        if path is not None:
            words += [str(path)] if name == "record" else [f"--{name}", str(path)]
    unset = result_settings(Settings(drift=settings.drift)) | {"drift": Settings().drift}
    for name, value in result_settings(settings).items():
        if value != unset[name]:
            words += [flag_of(name)] if value is True else [flag_of(name), str(value)]
    return shlex.join([*words, *out])
