"""HDF5 files with a seal that shows damage: a CRC-32 after the HDF5 data, where HDF5 readers ignore it.

A file is built in memory and written in one go, so a full disk is an ordinary error rather than one inside HDF5.
"""

import io
import itertools
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from avmpi.store.files import FORMAT_VERSION, check_version, write_atomically

_MARK = b"avmpi-crc32:"
_SEAL_BYTES = len(_MARK) + 4
_LARGE_BYTES = 2**20  # a smaller array is quicker to copy than to reserve room for


def write_sealed(path: Path, image: io.BytesIO) -> None:
    """Write a file that was built in memory, followed by its seal."""
    with image.getbuffer() as content:
        write_atomically(path, _with_seal([content]))


def _with_seal(pieces: Iterable[memoryview]) -> Iterator[bytes | memoryview]:
    """Yield the pieces, and then their seal."""
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
        yield piece
    yield _MARK + checksum.to_bytes(4, "little")


def is_whole(path: Path) -> bool:
    """Tell whether the file exists and agrees with its checksum."""
    try:
        with path.open("rb") as file:
            left, checksum = path.stat().st_size - _SEAL_BYTES, 0
            while left > 0 and (piece := file.read(min(left, 2**20))):
                left -= len(piece)
                checksum = zlib.crc32(piece, checksum)
            return left == 0 and file.read() == _MARK + checksum.to_bytes(4, "little")
    except OSError:
        return False


def seal_of(path: Path) -> str | None:
    """Return a file's size and stored checksum as its fingerprint; or None if it is missing or has no seal."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            file.seek(max(size - _SEAL_BYTES, 0))
            end = file.read()
    except OSError:
        return None
    return f"{size}-{end[len(_MARK) :].hex()}" if end.startswith(_MARK) else None


class _Writes(io.RawIOBase):
    """A file in memory that keeps only what was written and where, so that a skipped range takes no memory."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = self._place = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._place, io.SEEK_END: self.size}
        self._place = origins[whence] + offset
        return self._place

    def write(self, content: Any) -> int:
        self.writes.append((self._place, bytes(content)))
        self._place += len(content)
        self.size = max(self.size, self._place)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._place if size is None else size
        return self.size

    def content(self, first: int, stop: int) -> memoryview:
        """Return the bytes from `first` up to `stop`, with zeros where nothing was written."""
        content = bytearray(stop - first)
        for place, written in self.writes:
            low, high = max(place, first), min(place + len(written), stop)
            if low < high:
                content[low - first : high - first] = written[low - place : high - place]
        return memoryview(content)


class Table(NamedTuple):
    """An array that is given as at least one part, so that it is never held in one piece."""

    parts: Iterable[NDArray[Any]]
    row_count: int


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays, tables, numbers and text, by name, to a sealed file.

    Tables and large arrays are not copied. HDF5 only reserves their space, and they are written between its own bytes.
    """
    image, reserved = _Writes(), []
    with h5py.File(image, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, values in arrays.items():
            if isinstance(values, Table):
                reserved.append(_reserve(file, name, values))
            elif (array := np.asarray(values)).dtype.kind == "U":
                file[name] = np.char.encode(array, "utf-8")
            elif array.nbytes > _LARGE_BYTES:
                reserved.append(_reserve(file, name, Table([array], len(array))))
            else:
                file[name] = array

    def pieces() -> Iterator[memoryview]:
        written = 0
        for place, parts in sorted(reserved, key=lambda each: each[0].start):
            yield image.content(written, place.start)
            yield from (np.ascontiguousarray(part).data.cast("B") for part in parts if part.size)
            written = place.stop
        yield image.content(written, image.size)

    write_atomically(path, _with_seal(pieces()))


def _reserve(file: h5py.File, name: str, table: Table) -> tuple[range, Iterator[NDArray[Any]]]:
    """Create a table's dataset without writing it. Return where its bytes belong in the file, and all its parts."""
    parts, layout = iter(table.parts), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    first_part = next(parts)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    shape = h5py.h5s.create_simple((table.row_count, *first_part.shape[1:]))
    dataset = h5py.h5d.create(file.id, name.encode(), h5py.h5t.py_create(first_part.dtype), shape, layout)
    first = dataset.get_offset() or 0  # an empty table has no place
    return range(first, first + dataset.get_storage_size()), itertools.chain([first_part], parts)


def open_arrays(path: Path) -> h5py.File:
    """Open a file that is known to be whole, to read parts of it."""
    file = h5py.File(path, "r", locking=False)  # some shared file systems refuse locks, and no one writes it again
    check_version(int(file.attrs["format_version"]), path)
    return file


def stored_version(path: Path) -> int | None:
    """Return the file's format version, or None if it is missing or damaged."""
    if not is_whole(path):
        return None
    with open_arrays(path) as file:
        return int(file.attrs["format_version"])


def read_arrays(path: Path) -> dict[str, Any] | None:
    """Return all that `write_arrays` wrote, or None if the file is missing or damaged."""
    if not is_whole(path):
        return None
    arrays = {}
    with open_arrays(path) as file:
        for name, dataset in file.items():
            array = np.asarray(dataset[()])
            if array.dtype.kind == "S":
                array = np.char.decode(array, "utf-8")
            arrays[name] = array if array.ndim else array.item()
    return arrays
