"""What a run reads, and the observations alone as a folder of tables."""

from dataclasses import dataclass
from pathlib import Path

from avmpi.errors import InputError
from avmpi.observations import Observations
from avmpi.progress import Progress
from avmpi.recordings import Recording, read_beats, read_record
from avmpi.settings import Settings
from avmpi.signals import extract
from avmpi.store.files import make_folder
from avmpi.store.results import write_observation_tables


@dataclass(frozen=True)
class Source:
    """A record, or a list of beats with or without atrial times."""

    record: Path | None = None
    beats: Path | None = None
    atrial: Path | None = None

    def __str__(self) -> str:
        return " and ".join(str(path) for path in (self.record, self.beats, self.atrial) if path is not None)

    def read(self, settings: Settings) -> Recording:
        if self.record is not None and self.beats is None and self.atrial is None:
            return read_record(self.record, settings)
        if self.record is None and self.beats is not None:
            return read_beats(self.beats, self.atrial, settings)
        raise InputError("Give either a RECORD, or --beats FILE with or without --atrial FILE.")


def extract_to(source: Source, out: Path, settings: Settings, progress: Progress) -> Observations:
    """Write observations.csv and, in egm mode, atrial.csv. A user may have edited those, so neither is overwritten."""
    recording = source.read(settings)
    make_folder(out)
    observations = extract(recording, settings, progress)
    write_observation_tables(out, observations, overwrite=False)
    return observations
