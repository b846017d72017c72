"""A cohort's folder: what it was started with, and how each record's last attempt ended."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from avmpi.errors import InputError
from avmpi.settings import Settings, result_settings
from avmpi.store.files import make_folder, read_json, write_json
from avmpi.store.run_folder import RunFolder

RESERVED_NAMES = ("cohort.csv", "cohort.json", "run.json", "progress.json")
STATES = ("done", "failed", "unfinished", "missing")


class Member(NamedTuple):
    """What the folder keeps of a row of the list."""

    name: str
    folder: str
    request: str
    problem: str


class CohortFolder:
    """The tasks of an array share it without a lock: each changes only its own records, and all list the same."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.table = path / "cohort.csv"
        self._record, self._outcomes, self._parts = path / "cohort.json", path / ".outcomes", path / ".parts"

    def record(self) -> dict[str, Any] | None:
        """The content of cohort.json; None if no cohort has begun here."""
        there = self._record.exists()  # asked first, since another task may write it at any moment
        record = read_json(self._record)
        if there and not (record and {"settings", "members"} <= record.keys()):
            raise InputError(f"{self._record} is damaged, or is not avmpi's. Restore it, or choose another folder.")
        return record

    def members(self) -> list[Member]:
        return [Member(**member) for member in (self.record() or {}).get("members", [])]

    def stored_settings(self) -> dict[str, Any]:
        """Empty until a record has begun, since up to then any setting may be corrected."""
        return (self.record() or {})["settings"] if any(map(self._has_begun, self.members())) else {}

    def admit(self, listing: Path, settings: Settings, members: list[Member]) -> None:
        """Take up a list, unless it would mix with or overwrite what is here. A list may be corrected, and may grow."""
        remedy = "Choose another folder with -o."
        if self.table.exists() and self.table.samefile(listing):
            raise InputError(f"The results would overwrite the list {listing}. {remedy}")
        if (record := self.record()) is None:
            if taken := [name for name in ("cohort.csv", "run.json") if (self.path / name).exists()]:
                raise InputError(f"{self.path} already holds {taken[0]}, which is not this cohort's. {remedy}")
        elif begun := {member.folder for member in self.members() if self._has_begun(member)}:
            before, now = result_settings(Settings(**record["settings"])), result_settings(settings)
            if changed := [f"{key} was {before[key]}, and is now {now[key]}" for key in now if before[key] != now[key]]:
                raise InputError(f"{self.path} holds a cohort with other settings: {'; '.join(changed)}. {remedy}")
            if begun.isdisjoint(member.folder for member in members):
                raise InputError(f"{self.path} holds another cohort ({record.get('input')}). {remedy}")
        make_folder(self._outcomes)
        values = {"input": str(listing), "settings": asdict(settings), "members": [each._asdict() for each in members]}
        if record is None or any(record.get(key) != value for key, value in values.items()):
            write_json(self._record, values)

    def part(self, number: int, count: int) -> Path:
        """Holds one launch's lock, claims and progress."""
        return self._parts / f"{number}-of-{count}"

    def parts(self) -> list[Path]:
        return sorted(self._parts.glob("*-of-*"))

    def run_of(self, member: Member) -> RunFolder:
        return RunFolder(self.path / member.folder)

    def note(self, member: Member, failure: str = "") -> None:
        """That an attempt ended: in a result, or in `failure`."""
        write_json(self._outcome(member), {"request": member.request, "failure": failure})

    def forget(self, member: Member) -> None:
        self._outcome(member).unlink(missing_ok=True)

    def state(self, member: Member) -> tuple[str, str]:
        """One of STATES, and the reason unless it is "done"."""
        outcome = read_json(self._outcome(member)) or {}
        ended = outcome.get("request") == member.request
        if failure := member.problem or (ended and outcome.get("failure")):
            return "failed", failure
        try:
            record = self.run_of(member).record()
        except InputError as error:
            return "failed", str(error)
        if record is None:
            return "missing", "It has not been run."
        if record["state"] == "done" and ended:
            return "done", ""
        return "unfinished", "It was stopped, is still running, or its row has changed since."

    def table_is_stale(self) -> bool:
        """Whether cohort.csv is missing, or older than the list or than some record's outcome."""
        changed_at = max(path.stat().st_mtime for path in (self._record, self._outcomes) if path.exists())
        return not self.table.exists() or self.table.stat().st_mtime < changed_at

    def _outcome(self, member: Member) -> Path:
        return self._outcomes / f"{member.folder}.json"

    def _has_begun(self, member: Member) -> bool:
        return (self.path / member.folder / "run.json").exists()
