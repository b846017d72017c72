"""HDF5 files that prove that they are whole: a checksum follows the HDF5 data, where HDF5 readers ignore it.

A file is built in memory and written in one go, so a full disk is an ordinary error rather than one inside HDF5.
"""

import io
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from avmpi.store.files import FORMAT_VERSION, check_version, write_atomically

_MARK = b"avmpi-crc32:"
_SEAL_BYTES = len(_MARK) + 4


def write_sealed(path: Path, image: io.BytesIO) -> None:
    with image.getbuffer() as content:
        write_atomically(path, [content, _MARK + zlib.crc32(content).to_bytes(4, "little")])


def is_whole(path: Path) -> bool:
    """Whether the file exists and agrees with its checksum."""
    try:
        with path.open("rb") as file:
            left, checksum = path.stat().st_size - _SEAL_BYTES, 0
            while left > 0 and (piece := file.read(min(left, 2**20))):
                left, checksum = left - len(piece), zlib.crc32(piece, checksum)
            return left == 0 and file.read() == _MARK + checksum.to_bytes(4, "little")
    except OSError:
        return False


def seal_of(path: Path) -> str | None:
    """A sealed file's size and checksum, which tell it from any other; None if it is missing or has no seal."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            file.seek(max(size - _SEAL_BYTES, 0))
            end = file.read()
    except OSError:
        return None
    return f"{size}-{end[len(_MARK) :].hex()}" if end.startswith(_MARK) else None


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Arrays, numbers and text by name. A list of arrays is stored as one, joined along the first axis."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, values in arrays.items():
            array = np.concatenate(values) if isinstance(values, list) else np.asarray(values)
            file[name] = np.char.encode(array, "utf-8") if array.dtype.kind == "U" else array
    write_sealed(path, image)


def open_arrays(path: Path) -> h5py.File:
    """For reading parts of a file that is known to be whole."""
    file = h5py.File(path, "r", locking=False)  # some shared file systems refuse locks, and no one writes it again
    check_version(int(file.attrs["format_version"]), path)
    return file


def stored_version(path: Path) -> int | None:
    """The file's format version; None if it is missing or damaged."""
    if not is_whole(path):
        return None
    with open_arrays(path) as file:
        return int(file.attrs["format_version"])


def read_arrays(path: Path) -> dict[str, Any] | None:
    """All that `write_arrays` wrote; None if the file is missing or damaged."""
    if not is_whole(path):
        return None
    with open_arrays(path) as file:
        arrays = {name: np.asarray(dataset[()]) for name, dataset in file.items()}
    arrays = {
        name: np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array for name, array in arrays.items()
    }
    return {name: array if array.ndim else array.item() for name, array in arrays.items()}
