"""A run's folder: what it was started with, how far it has come, and where everything lies."""

import contextlib
import hashlib
import shutil
import time
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from avmpi.errors import InputError, Stopped
from avmpi.settings import Settings, result_settings
from avmpi.store.files import read_json, remove_partial_files, write_json

RESULT_NAMES = ("beats.csv", "minutes.csv", "windows.csv", "hours.csv", "overall.csv", "posterior.h5", "report.html")


def input_hash(files: Iterable[Path]) -> str:
    """Of the files' contents alone, so that they may move."""
    digests = []
    for path in files:
        try:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check that it exists and is readable.") from None
    return hashlib.sha256(" ".join(digests).encode()).hexdigest()


class RunFolder:
    """Only the holder of the folder's lock may change it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = path / "checkpoints"
        self.observations = self.checkpoints / "observations.h5"
        self.posterior = path / "posterior.h5"
        self._record, self._progress = path / "run.json", path / "progress.json"

    def record(self) -> dict[str, Any] | None:
        """The content of run.json; None if no run has begun here."""
        record = read_json(self._record)
        if self._record.exists() and not (record and {"settings", "input_sha256", "state"} <= record.keys()):
            raise InputError(f"{self._record} is damaged, or is not avmpi's. Restore it, or choose another folder.")
        return record

    def stored_settings(self) -> dict[str, Any]:
        """Empty if no run has begun here."""
        return (self.record() or {}).get("settings", {})

    def admit(self, input_sha256: str, settings: Settings) -> dict[str, Any] | None:
        """Refuse a run that would mix with, or overwrite, what is here. Returns the earlier record of the same run."""
        remedy = "Choose another folder with -o, or delete this one."
        if (record := self.record()) is None:
            if taken := [name for name in (*RESULT_NAMES, self.checkpoints.name) if (self.path / name).exists()]:
                raise InputError(f"{self.path} already holds {taken[0]}, which this run would overwrite. {remedy}")
            return None
        if record["input_sha256"] != input_sha256:
            raise InputError(f"{self.path} holds a run of other input ({record.get('input')}). {remedy}")
        before, now = result_settings(Settings(**record["settings"])), result_settings(settings)
        if changed := [
            f"{name} was {before[name]}, and is now {now[name]}" for name in now if before[name] != now[name]
        ]:
            raise InputError(f"{self.path} holds a run with other settings: {'; '.join(changed)}. {remedy}")
        return record

    def tidy(self) -> None:
        remove_partial_files(self.path)
        remove_partial_files(self.checkpoints, below=True)

    def update(self, settings: Settings | None = None, **values: Any) -> None:
        changes = values if settings is None else {"settings": asdict(settings), **values}
        write_json(self._record, (self.record() or {}) | changes)

    def note_progress(self, stage: str, done: float, total: float, seconds_left: float | None) -> None:
        values = {"stage": stage, "done": done, "total": total, "seconds_left": seconds_left, "written_at": time.time()}
        with contextlib.suppress(Stopped, InputError):  # the next checkpoint will say what is wrong with the disk
            write_json(self._progress, values, durable=False)

    def progress(self) -> dict[str, Any] | None:
        """What the last launch last noted; None once the run is done."""
        return read_json(self._progress)

    def clean_up(self, *, keep_checkpoints: bool) -> None:
        """After the results are safe."""
        self._progress.unlink(missing_ok=True)
        if not keep_checkpoints:
            shutil.rmtree(self.checkpoints, ignore_errors=True)
        for path in (*self.checkpoints.glob("result-*.h5"), *self.checkpoints.glob("segment-*/smoother.h5")):
            path.unlink()
