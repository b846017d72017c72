"""Find out what a file is from its content, and hand it to its reader."""

import difflib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from avmpi.errors import InputError
from avmpi.recordings.arrays import array_recording
from avmpi.recordings.corrections import read_corrections
from avmpi.recordings.files import read_bytes, reading, sibling
from avmpi.recordings.formats import bard, edf, ishne, matlab, polar
from avmpi.recordings.formats.wfdb.annotations import is_annotation_file, named_extensions, read_annotations
from avmpi.recordings.formats.wfdb.header import looks_like_header, read_header
from avmpi.recordings.formats.wfdb.record import read_wfdb
from avmpi.recordings.leads import settle_leads
from avmpi.recordings.recording import Recording
from avmpi.recordings.text.beat_lists import atrial_times
from avmpi.recordings.text.decoding import decode_text, is_text
from avmpi.recordings.text.reading import read_text
from avmpi.recordings.wording import summary
from avmpi.settings import Settings

HEAD_BYTES = 2**16

_FORMATS = "WFDB, EDF, ISHNE, MATLAB, LabSystem Pro, Polar HRM and text tables"
_PACKED = {
    b"PK\3\4": "a spreadsheet or a zip archive",
    b"\x1f\x8b": "a gzip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
}


def read_record(path: str | Path, settings: Settings) -> Recording:
    """Read any signal, annotation, RR or beat file. A WFDB record may be named with or without an extension."""
    return _finished(_read(Path(path), settings, beats_only=False), settings)


def read_beats(path: str | Path, atrial_path: str | Path | None, settings: Settings) -> Recording:
    """Read a table or list of beats and, if given, a table of atrial activations on the same time scale."""
    recording = _read(Path(path), settings, beats_only=True)
    if recording.beats is None:
        raise InputError(f"{path} holds a signal, not beats. Give it as the record, without --beats.")
    beat_ms, recording = recording.beats.time_ms, replace(recording, leads=())
    if atrial_path is not None:
        with reading(Path(atrial_path)):
            atrial_ms = atrial_times(_existing(Path(atrial_path)))
        if atrial_ms[0] > beat_ms[-1] or atrial_ms[-1] < beat_ms[0]:
            raise InputError(
                f"The activations in {atrial_path} ({atrial_ms[0]:.0f} to {atrial_ms[-1]:.0f} ms) lie outside the "
                f"beats ({beat_ms[0]:.0f} to {beat_ms[-1]:.0f} ms). Count both from the recording's start."
            )
        recording = replace(recording, atrial_ms=atrial_ms, files=(*recording.files, Path(atrial_path)))
    return _finished(recording, settings)


def with_beats(recording: Recording, listed: Recording) -> Recording:
    """The recording's signals, clock and name, with the beats and any atrial times of another file."""
    return replace(
        recording,
        beats=listed.beats,
        atrial_ms=listed.atrial_ms,
        files=(*recording.files, *listed.files),
        notes=(*recording.notes, *listed.notes),
        warnings=(*recording.warnings, *listed.warnings),
    )


def with_corrections_from(recording: Recording, path: Path) -> Recording:
    return replace(recording, corrections=read_corrections(path, recording.name), files=(*recording.files, path))


def from_arrays(
    signal: ArrayLike, rate_hz: float, *, names: Sequence[str] | None = None, unit: str = "mV", name: str = "signal"
) -> Recording:
    """A recording from one lead, or from several as rows or columns. NaN marks missing samples."""
    return _finished(array_recording(signal, rate_hz, names, unit, name), Settings())


def _finished(recording: Recording, settings: Settings) -> Recording:
    recording = settle_leads(recording, settings)
    rates = {lead.rate_hz for lead in recording.leads if lead.kind != "other"}
    warnings = recording.warnings
    if settings.rate and rates and all(abs(rate_hz / settings.rate - 1) > 0.01 for rate_hz in rates):
        warnings += (f"--rate {settings.rate:g} is not used: the file states its own rate, {max(rates):g} Hz.",)
    return replace(recording, notes=(summary(recording), *recording.notes), warnings=warnings)


def _existing(path: Path) -> Path:
    if "\0" not in str(path) and path.is_file():
        return path
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name one recording in it.")
    if path.exists():
        raise InputError(f"{path} is a pipe or a device, which cannot be read twice. Save it as a file.")
    names = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
    close = difflib.get_close_matches(path.name, names[:5000], n=1)
    raise InputError(
        f"There is no file {path}. {f'Did you mean {path.parent / close[0]}?' if close else 'Check the path.'}"
    )


def _read(path: Path, settings: Settings, *, beats_only: bool) -> Recording:
    # Numbers from a damaged file may overflow on the way to the check that refuses them.
    with reading(path), np.errstate(all="ignore"):
        if not path.is_file() and (header := sibling(path, "hea")):
            return read_wfdb(header, settings)
        head = read_bytes(_existing(path), 0, HEAD_BYTES)
        if not head:
            raise InputError(f"{path} is empty. Copy or export it again.")
        if head.startswith(ishne.SIGNAL_MAGIC):
            return ishne.read_ishne(path, settings)
        if head.startswith(ishne.ANNOTATION_MAGIC):
            return ishne.read_ishne_annotations(path, settings)
        if edf.is_edf(head):
            return _with_annotations(edf.read_edf(path), path, settings)
        if header := _header_naming(path):
            return read_wfdb(header, settings)
        if matlab.is_matlab(path, head):
            return _with_annotations(matlab.read_matlab(path, settings), path, settings)
        if not is_text(text := decode_text(head)) or (b"\0" in head and is_annotation_file(path)):
            return _read_binary(path, head, settings)
        if path.suffix.lower() == ".hea" or looks_like_header(text):
            return read_wfdb(path, settings)
        lines = text.splitlines()[:100]
        if polar.is_polar(lines):
            return _with_annotations(polar.read_polar(path), path, settings)
        if bard.is_bard(lines):
            return _with_annotations(bard.read_bard(path, settings), path, settings)
        return _with_annotations(read_text(path, settings, beats_only=beats_only), path, settings)


def _header_naming(path: Path) -> Path | None:
    """The WFDB header, if any, whose signal file this is."""
    header = sibling(path.with_suffix(""), "hea")
    if header is None or header == path:
        return None
    return header if path.name in decode_text(read_bytes(header, 0, HEAD_BYTES)).split() else None


def _with_annotations(recording: Recording, path: Path, settings: Settings) -> Recording:
    """PhysioNet keeps WFDB annotations beside other formats too, as r01.edf.qrs or r01.qrs."""
    if not (extensions := named_extensions(settings)):
        return recording
    if not recording.leads:
        raise InputError(f"{path} is itself a list of beats. Leave out --annotations.")
    record = path if sibling(path, extensions[0]) else path.with_suffix("")
    rates = {lead.rate_hz for lead in recording.leads}
    return read_annotations(recording, record, extensions, rates.pop() if len(rates) == 1 else settings.rate)


def _read_binary(path: Path, head: bytes, settings: Settings) -> Recording:
    for magic, what in _PACKED.items():
        if head.startswith(magic) and not is_annotation_file(path):
            raise InputError(f"{path} is {what}. Save it as CSV, or unpack it.")
    record = path.with_suffix("")
    header_path = sibling(record, "hea")
    if not path.suffix or not (is_annotation_file(path) or (header_path and path.suffix.lower() != ".dat")):
        raise InputError(
            f"{path} is in no format that avmpi reads: {_FORMATS}. "
            f"If it is a WFDB signal file, put its header {record.name}.hea beside it."
        )
    header = read_header(header_path) if header_path else None
    recording = Recording(
        name=record.name,
        format="WFDB annotations",
        clock=header.clock if header else None,
        files=(header.path,) if header else (),
        warnings=header.warnings if header else (),
    )
    others = [extension for extension in named_extensions(settings) if extension != path.suffix[1:]]
    rate_hz = (header.stated_rate_hz if header else None) or settings.rate
    return read_annotations(recording, record, [path.suffix[1:], *others], rate_hz)
