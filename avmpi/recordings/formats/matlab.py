"""MATLAB files: versions 4 to 7, which are loaded whole, and 7.3, which is HDF5."""

import re
import struct
import zlib
from pathlib import Path

from avmpi.errors import InputError
from avmpi.recordings.files import file_size, read_bytes
from avmpi.recordings.formats.hdf5 import hdf5_variables
from avmpi.recordings.formats.variables import MAX_LOADED_BYTES, Variables, flattened
from avmpi.recordings.libraries import parsing

_COMPRESSED = 15
_V4_ITEM_BYTES = (8, 4, 4, 2, 2, 1)


def is_matlab(head: bytes) -> bool:
    if head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or head.startswith(b"MATLAB 7.3 MAT-file"):
        return True
    for order in "<>" if len(head) > 22 else "":  # version 4 has no signature, only a header for each matrix
        kind, _, _, imaginary, name_bytes = struct.unpack_from(f"{order}5I", head)
        if kind % 1000 < 60 and kind // 1000 < 2 and kind % 10 < 3 and imaginary < 2 and 1 < name_bytes <= 64:
            return bool(re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + name_bytes]))
    return False


def matlab_variables(path: Path, head: bytes) -> Variables:
    from scipy.io import loadmat

    if head[124:128] in (b"\0\2IM", b"\2\0MI") or head.startswith(b"MATLAB 7.3"):
        return hdf5_variables(path)
    with parsing(path, "a MATLAB file"), path.open("rb") as file:
        if (size := _unpacked_bytes(path, head)) > MAX_LOADED_BYTES:
            raise InputError(
                f"{path} unpacks to {size >> 20:,} MiB or more; the limit for MATLAB versions 4 to 7 is "
                f"{MAX_LOADED_BYTES >> 20} MiB. Save it with save -v7.3, which has no limit, or as WFDB or EDF."
            )
        return dict(flattened(loadmat(file, simplify_cells=True)))


def _unpacked_bytes(path: Path, head: bytes) -> int:
    """What loading would take, from the headers alone."""
    size = file_size(path)
    if head[126:128] not in (b"IM", b"MI"):
        kind, rows, columns = struct.unpack_from("<3I" if head[2:4] == b"\0\0" else ">3I", head)
        return max(size, rows * columns * _V4_ITEM_BYTES[kind % 100 // 10])
    order, place, total = "<" if head[126:128] == b"IM" else ">", 128, 0
    while place + 8 <= size and total <= MAX_LOADED_BYTES:
        raw = read_bytes(path, place, 1024)
        kind, stored = struct.unpack_from(f"{order}2I", raw)
        tag = zlib.decompressobj().decompress(raw[8:], 8) if kind == _COMPRESSED else raw[:8]
        place, total = place + 8 + stored, total + 1024 + struct.unpack(f"{order}2I", tag)[1]
    return total
