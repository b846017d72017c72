"""MATLAB files: versions 4 to 7, which are loaded whole, and 7.3, which is read a stretch at a time."""

import re
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from avmpi.errors import InputError
from avmpi.observations import MAX_BEATS
from avmpi.recordings.files import Frames, file_size, read_bytes
from avmpi.recordings.leads import check_size, mv_per_unit, named_kind
from avmpi.recordings.recording import Lead, Recording
from avmpi.recordings.sampling import TimeAxis, given_rate, is_time_axis
from avmpi.recordings.series import Series, named_role, series_role, time_unit
from avmpi.recordings.text.beat_lists import series_beats
from avmpi.settings import Settings

MAX_LOADED_BYTES = 400 * 2**20
SHORTEST_SERIES = 10
DEEPEST_STRUCT = 4

_RATE = re.compile(r"(fs|sr|srate|freq|rate|hz|sampl\w*(rate|freq\w*))(_?(hz|ecg))?", re.IGNORECASE)
_UNIT = re.compile(r"units?", re.IGNORECASE)
_NAMES = re.compile(r"labels?|leads?|channels?|(lead|channel|sig|signal)?_?(names?|labels?)", re.IGNORECASE)
_TIME = re.compile(r"(t|tm|time)(_?m?s)?", re.IGNORECASE)
_COMPRESSED = 15
_V4_ITEM_BYTES = (8, 4, 4, 2, 2, 1)

Variables = dict[str, Any]  # by dotted name: a numeric array or HDF5 dataset, or a list of strings


def is_matlab(path: Path, head: bytes) -> bool:
    if head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or head.startswith(b"MATLAB 7.3 MAT-file"):
        return True
    for order in "<>" if len(head) > 22 else "":  # version 4 has no signature, only a header for each matrix
        kind, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5I", head)
        if kind % 1000 < 60 and kind // 1000 < 2 and kind % 10 < 3 and imaginary < 2 and 1 < name_bytes <= 64:
            return bool(rows and columns and re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + name_bytes]))
    return False


def read_matlab(path: Path, settings: Settings) -> Recording:
    head = read_bytes(path, 0, 128)
    streamed = head[124:128] in (b"\0\2IM", b"\2\0MI") or head.startswith(b"MATLAB 7.3")
    try:
        variables = _open_hdf5(path) if streamed else _load(path, head)
    except InputError:
        raise
    except Exception as error:  # scipy and h5py raise a dozen kinds of error on a damaged file
        raise InputError(
            f"Cannot read {path} as a MATLAB file: {error}. Copy it again, or save plain numeric arrays with save -v7."
        ) from None
    names = _chosen(path, variables, settings)
    stated_hz = _stated_rate(path, variables, names[0])
    with_rate = settings if stated_hz is None else replace(settings, rate=stated_hz)
    if len(names) == 1 and min(variables[names[0]].shape) == 1 and variables[names[0]].size <= MAX_BEATS:
        values = _Matrix(path, variables[names[0]]).column(0, 0, variables[names[0]].size).astype(np.float64)
        series = Series(f"{names[0]} in {path}", _last(names[0]), values, lambda i: f"{path}, {names[0]}({i + 1})")
        role = series_role(series, settings if named_role(series.title) == "intervals" else with_rate)
        if role != "signal":
            beats = series_beats(
                series, role, settings if role == "intervals" and not settings.unit else with_rate, path.stem
            )
            return replace(beats, format=f"MATLAB ({names[0]})", files=(path,))
    return _signals(path, variables, names, with_rate)


class _Matrix:
    """A variable whose longer side is time."""

    def __init__(self, path: Path, values: Any) -> None:
        self._path, self._values = path, values
        self.length, self.width = max(values.shape), min(values.shape)
        self._frames = Frames(self._rows, self.width * values.dtype.itemsize)

    def column(self, column: int, first: int, stop: int) -> np.ndarray:
        return self._frames.samples(column, 1, first, stop)

    def read(self, column: int, first: int, stop: int) -> NDArray[np.float32]:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.column(column, first, stop).astype(np.float32)

    def _rows(self, first: int, stop: int) -> np.ndarray:
        try:
            return self._values[first:stop] if self._values.shape[0] == self.length else self._values[:, first:stop].T
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self._path} is damaged near sample {first:,}: {error}. Copy it again.") from None


def _signals(path: Path, variables: Variables, names: list[str], settings: Settings) -> Recording:
    matrices = [_Matrix(path, variables[name]) for name in names]
    length = matrices[0].length
    check_size(path, sum(matrix.width for matrix in matrices), 100_000, length)
    if any(matrix.length != length for matrix in matrices):
        raise InputError(f"{', '.join(names)} in {path} differ in length. Name one with --variable.")
    columns = [(name, m, column) for name, m in zip(names, matrices, strict=True) for column in range(m.width)]
    timer = next(
        ((name, _Matrix(path, variables[name])) for name in _time_vectors(variables, length) if name not in names), None
    )
    if matrices[0].width > 1 and is_time_axis(matrices[0].column(0, 0, min(length, 2000))):
        timer, columns = ("", matrices[0]), columns[1:]

    runs, notes = None, []
    if timer is None:
        rate_hz = given_rate(path, settings)
    else:
        axis = TimeAxis(path)
        for first in range(0, length, 2**20):
            times = timer[1].column(0, first, min(length, first + 2**20)).astype(np.float64)
            axis.add(times, partial(_sample_place, path, first))
        rate_hz, runs, note = axis.settle(time_unit(_last(timer[0])), settings)
        notes.append(note)
    check_size(path, len(columns), rate_hz, length)

    labels = _strings(variables, _NAMES, names[0], len(columns))
    units = _strings(variables, _UNIT, names[0], len(columns)) or _strings(variables, _UNIT, names[0], 1) * len(columns)
    leads = []
    for place, (name, matrix, column) in enumerate(columns):
        own_name = _last(name) if matrix.width == 1 and named_kind(_last(name)) else ""
        unit = units[place] if units else _last(name).rpartition("_")[2] * bool(mv_per_unit(name.rpartition("_")[2]))
        read = partial(matrix.read, column)
        lead = Lead(
            name=labels[place] if labels else own_name,
            kind="ecg",
            rate_hz=rate_hz,
            sample_count=length,
            unit=unit,
            read=read,
        )
        leads.append(runs.spread(lead, path) if runs else lead)
    return Recording(
        name=path.stem,
        format=f"MATLAB ({', '.join(names)})",
        leads=tuple(leads),
        files=(path,),
        notes=tuple(notes),
        warnings=runs.warnings(rate_hz) if runs else (),
    )


def _sample_place(path: Path, first: int, row: int) -> str:
    return f"{path}, sample {first + row + 1}"


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def _arrays(variables: Variables) -> dict[str, Any]:
    return {name: value for name, value in variables.items() if not isinstance(value, list)}


def _time_vectors(variables: Variables, length: int) -> list[str]:
    return [n for n, v in _arrays(variables).items() if _TIME.fullmatch(_last(n)) and v.size == max(v.shape) == length]


def _chosen(path: Path, variables: Variables, settings: Settings) -> list[str]:
    arrays = {name: value for name, value in _arrays(variables).items() if max(value.shape) >= SHORTEST_SERIES}
    listed = ", ".join(f"{name} ({min(v.shape)} x {max(v.shape)})" for name, v in list(arrays.items())[:30])
    if not arrays:
        raise InputError(
            f"{path} holds no numeric vector or matrix of {SHORTEST_SERIES} or more values. Save the signal as a plain "
            "array, not in a table, cell or object."
        )
    if settings.variable:
        names = [name.strip() for name in settings.variable.split(",")]
        if unknown := [name for name in names if name not in arrays]:
            raise InputError(f"{path} has no array named {unknown[0]!r}. Give --variable one of: {listed}.")
        return names
    lengths = [max(value.shape) for value in arrays.values()]
    timers = [name for length in set(lengths) if lengths.count(length) > 1 for name in _time_vectors(arrays, length)]
    names = [name for name in arrays if name not in timers]
    vectors_of_leads = all(
        min(arrays[name].shape) == 1 and re.fullmatch(r"i{1,3}|av[rlf]|v[1-6]|mlii", _last(name).lower())
        for name in names
    )
    if len(names) == 1 or (names and vectors_of_leads):
        return names
    raise InputError(f"{path} holds several arrays: {listed}. Name the one to read with --variable.")


def _nearest(variables: Variables, pattern: re.Pattern[str], beside: str) -> list[Any]:
    """The variables so named in the same struct as `beside`, or else at the top of the file."""
    for scope in (beside.rpartition(".")[0], ""):
        if found := [v for n, v in variables.items() if n.rpartition(".")[0] == scope and pattern.fullmatch(_last(n))]:
            return found
    return []


def _stated_rate(path: Path, variables: Variables, beside: str) -> float | None:
    scalars = {name: value for name, value in _arrays(variables).items() if value.size == 1}
    rates = {float(_Matrix(path, value).column(0, 0, 1)[0]) for value in _nearest(scalars, _RATE, beside)}
    return rate_hz if len(rates) == 1 and 1 <= (rate_hz := rates.pop()) <= 100_000 else None


def _strings(variables: Variables, pattern: re.Pattern[str], beside: str, count: int) -> list[str]:
    return next((v for v in _nearest(variables, pattern, beside) if isinstance(v, list) and len(v) == count), [])


def _load(path: Path, head: bytes) -> Variables:
    from scipy.io import loadmat

    if (size := _unpacked_bytes(path, head)) > MAX_LOADED_BYTES:
        raise InputError(
            f"{path} unpacks to {size >> 20:,} MiB or more; the limit for MATLAB versions 4 to 7 is "
            f"{MAX_LOADED_BYTES >> 20} MiB. Save it with save -v7.3, which has no limit, or as WFDB or EDF."
        )
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        return dict(_flattened(loadmat(file, simplify_cells=True), "", 0))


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


def _flattened(fields: Mapping[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if name.startswith("__"):
            continue
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.", depth + 1) if depth < DEEPEST_STRUCT else ()
        elif isinstance(value, str | int | float | np.ndarray | np.generic):
            array = np.asarray(value)
            if array.dtype.kind in "iuf" and array.ndim <= 2 and array.size:
                yield prefix + name, np.atleast_2d(array)
            elif array.dtype.kind in "UO" and all(isinstance(item, str) for item in array.flat):
                yield prefix + name, [item.strip() for item in array.flat]


def _open_hdf5(path: Path) -> Variables:
    import h5py

    def text(dataset: Any) -> list[str]:
        return ["".join(map(chr, row)).strip() for row in np.atleast_2d(dataset[()].T)]  # MATLAB stores transposed

    def walk(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            kind = item.attrs.get("MATLAB_class", b"")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if isinstance(item, h5py.Group):
                if depth < DEEPEST_STRUCT and "MATLAB_sparse" not in item.attrs:
                    yield from walk(item, f"{prefix}{name}.", depth + 1)
            elif not item.size or {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs):
                continue
            elif kind == "char":
                yield prefix + name, text(item) if item.size < 2**16 else []
            elif kind == "cell" and item.size < 2**10:
                cells = [file[reference] for reference in item[()].flat]
                if all(cell.attrs.get("MATLAB_class") in (b"char", "char") and cell.size < 2**10 for cell in cells):
                    yield prefix + name, [text(cell)[0] for cell in cells]
            elif item.dtype.kind in "iuf" and item.ndim == 2:
                yield prefix + name, item

    file = h5py.File(path, "r", locking=False)  # it stays open for as long as its datasets are in use
    return dict(walk(file, "", 0))
