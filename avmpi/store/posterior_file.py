"""posterior.h5: a whole result in netCDF-4 form, so that xarray and MATLAB open it too."""

import datetime
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from avmpi.errors import InputError
from avmpi.estimates import (
    PARAMETERS,
    PROPERTIES,
    STATISTICS,
    AtrialTiming,
    Firings,
    Ladder,
    Periods,
    Posterior,
    WindowPosterior,
)
from avmpi.inference.period_tables import period_means, periods_by_table
from avmpi.observations import STATUSES, Clock, Excerpt, Observations
from avmpi.settings import Settings
from avmpi.store.files import FORMAT_VERSION, check_version
from avmpi.store.sealed import is_whole, seal_of, write_sealed

Layout = dict[str, tuple[tuple[str, ...], str]]  # by variable: its dimensions and its unit

LABELS = {"property": PROPERTIES, "parameter": PARAMETERS, "statistic": STATISTICS}
POSTERIOR: Layout = {
    "status": (("beat",), ""),
    "ess": (("beat",), "particles"),
    "log_evidence": (("beat",), "log(1/ms)"),
    "baseline_log_evidence": (("beat",), "log(1/ms)"),
    "summary": (("beat", "property", "statistic"), "ms"),
    "silent_share": (("beat", "property"), "1"),
    "phi": (("beat", "trajectory", "property"), "ms"),
    "theta": (("beat", "theta_trajectory", "parameter"), "ms"),
    "predicted_rr_ms": (("beat", "prediction"), "ms"),
    "prior_phi": (("prior_sample", "property"), "ms"),
}
_OBSERVATIONS: Layout = {
    **{name: (("beat",), "ms") for name in ("time_ms", "aa_mean_ms", "aa_sd_ms")},
    "status": (("beat",), ""),
    "sqi": (("beat",), "1"),
}
_EXCERPT: Layout = {"samples_mv": (("sample",), "mV"), "marks_ms": (("mark",), "ms")}
_PERIODS: Layout = {
    "label": (("period",), ""),
    "start_ms": (("period",), "ms"),
    "beats": (("period",), "beats"),
    **{name: (("period", "property"), "ms") for name in ("mean", "q025", "q975")},
}
_PERIODS_SINCE_2: Layout = {"rr_mean_ms": (("period",), "ms"), "unfamiliar_share": (("period",), "1")}
_PERIODS_TIMED: Layout = {"timed_share": (("period",), "1")}
_WINDOW_POSTERIOR: Layout = {
    "window": (("beat",), ""),
    "expected_ms": (("beat", "property"), "ms"),
    "relative_sd": (("beat", "property"), "1"),
    "unfamiliar": (("each_window",), ""),
    "beat_sd_ms": (("each_window", "property"), "ms"),
    "error_ms": (("each_window", "property", "component"), "ms"),
    "change_sizes": (("term", "property"), "1"),
    "prior_sd_ms": (("property",), "ms"),
}
_TIMING: Layout = {
    "gain": (("each_window",), "1"),
    "rotated_gain": (("each_window", "rotation"), "1"),
    "passed": (("each_window",), ""),
    "locked": (("each_window",), ""),
}
_LADDER: Layout = {
    **{name: (("rung",), "ms") for name in ("observed_ms", "beat_ms", "origin_ms")},
    "atrial_ms": (("impulse",), "ms"),
}
_FIRINGS: Layout = {field.name: (("firing",), "ms" if field.name != "node" else "") for field in fields(Firings)}
_TOO_NARROW = (
    "This result was made by avmpi 0.1.0. The 95% intervals of its means (minutes, hours, day, night and all beats) "
    "are too narrow, because they leave out the bias that all beats share, and they often miss the truth. For "
    "intervals that hold, run the recording again in another folder; with --periods-only that takes seconds."
)


def _put(group: Any, name: str, dimensions: tuple[str, ...], unit: str, values: NDArray[Any]) -> Any:
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size
            if dimension in LABELS:
                _put(group, dimension, (dimension,), "", np.array(LABELS[dimension]))
    attributes: dict[str, Any] = {"units": unit} if unit else {}
    if name == "status":
        attributes = {"flag_values": np.arange(len(STATUSES), dtype=np.int8), "flag_meanings": " ".join(STATUSES)}
        values = np.argmax(values[:, None] == np.array(STATUSES), axis=1).astype(np.int8)
    text = values.dtype.kind == "U"
    values = values.astype(np.int8) if values.dtype == bool else values  # netCDF has no booleans
    # HDF5 stores nothing of what is never written, and with `periods_only` that is most of the file.
    unknown = values.dtype.kind == "f" and values.size > 0 and np.isnan(values).all()
    kind = h5py.string_dtype() if text else values.dtype
    variable = group.create_variable(name, dimensions, kind, fillvalue=np.nan if unknown else None)
    if values.size and not unknown:
        variable[...] = values.astype(object) if text else values
    variable.attrs.update(attributes)
    return variable


def _put_all(group: Any, layout: Layout, source: object) -> None:
    for name, (dimensions, unit) in layout.items():
        _put(group, name, dimensions, unit, getattr(source, name))


def _get_all(group: Any, layout: Layout) -> dict[str, Any]:
    arrays = {name: group[name][...] for name in layout}
    if "status" in arrays:
        arrays["status"] = np.array(STATUSES)[arrays["status"]]
    for name in {"unfamiliar", "passed", "locked"} & set(arrays):
        arrays[name] = arrays[name].astype(bool)
    if "label" in arrays:
        arrays["label"] = np.array([label.decode() for label in arrays["label"]])
    return arrays


def _put_observations(group: Any, observations: Observations) -> None:
    _put_all(group, _OBSERVATIONS, observations)
    if observations.atrial_ms is not None:
        _put(group, "atrial_ms", ("activation",), "ms", observations.atrial_ms)
    clock = None if observations.clock is None else observations.clock.isoformat()
    about = {"name": observations.name, "clock": clock, "notes": observations.notes, "warnings": observations.warnings}
    group.attrs["about"] = json.dumps(about)
    for number, excerpt in enumerate(observations.excerpts):
        part = group.create_group(f"excerpt_{number:03}")
        _put_all(part, _EXCERPT, excerpt)
        about = {"kind": excerpt.kind, "lead": excerpt.lead}
        part.attrs["about"] = json.dumps(
            about | {"start_ms": float(excerpt.start_ms), "rate_hz": float(excerpt.rate_hz)}
        )


def _clock(text: str | None) -> Clock | None:
    return None if text is None else (datetime.datetime if "T" in text else datetime.time).fromisoformat(text)


def _get_observations(group: Any) -> Observations:
    about, parts = json.loads(group.attrs["about"]), (group.groups[name] for name in sorted(group.groups))
    return Observations(
        **_get_all(group, _OBSERVATIONS),
        atrial_ms=group["atrial_ms"][...] if "atrial_ms" in group.variables else None,
        name=about["name"],
        clock=_clock(about["clock"]),
        notes=tuple(about["notes"]),
        warnings=tuple(about["warnings"]),
        excerpts=tuple(Excerpt(**json.loads(part.attrs["about"]), **_get_all(part, _EXCERPT)) for part in parts),
    )


@contextmanager
def _writing(path: Path) -> Iterator[Any]:
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        yield file
    write_sealed(path, image)


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    with h5netcdf.File(path, "r", locking=False, decode_vlen_strings=False) as file:
        check_version(int(file.attrs["format_version"]), path)
        yield file


def write_observations(path: Path, observations: Observations) -> None:
    with _writing(path) as file:
        _put_observations(file, observations)


def read_observations(path: Path) -> Observations | None:
    """None if the file is missing or damaged."""
    if not is_whole(path):
        return None
    with _reading(path) as file:
        return _get_observations(file)


def write_posterior(path: Path, posterior: Posterior) -> None:
    with _writing(path) as file:
        file.attrs["title"] = "AV node properties for every beat, estimated by avmpi"
        file.attrs["coupling_ms"] = posterior.coupling_ms
        file.attrs["settings"] = json.dumps(asdict(posterior.settings))
        file.attrs["warnings"], file.attrs["versions"] = json.dumps(posterior.warnings), json.dumps(posterior.versions)
        file.attrs["coordinates"] = "time_ms"
        _put(file, "time_ms", ("beat",), "ms", posterior.observations.time_ms)
        _put_all(file, POSTERIOR, posterior)
        _put_observations(file.create_group("observations"), posterior.observations)
        for name, table in posterior.period_tables.items():
            _put_all(file.create_group(name), _PERIODS | _PERIODS_SINCE_2 | _PERIODS_TIMED, table)
        if (windows := posterior.window_posterior) is not None:
            _put_all(file.create_group("window_posterior"), _WINDOW_POSTERIOR, windows)
            if windows.timing is not None:
                _put_all(file.create_group("atrial_timing"), _TIMING, windows.timing)
        if posterior.ladder is not None:
            _put_all(ladder := file.create_group("ladder"), _LADDER, posterior.ladder)
            _put_all(ladder.create_group("firings"), _FIRINGS, posterior.ladder.firings)


def _get_timed_share(table: Any) -> NDArray[np.float64]:
    """A file without it relied on no timing."""
    if "timed_share" in table.variables:
        return table["timed_share"][...]
    return np.where(table["beats"][...] > 0, 0.0, np.nan)


def _get_period_tables(file: Any, observations: Observations, status: NDArray[np.str_]) -> dict[str, Any]:
    names = [name for name in ("minutes", "windows", "hours", "overall") if name in file.groups]
    if file.attrs["format_version"] > 1:
        return {
            name: Periods(**_get_all(file[name], _PERIODS | _PERIODS_SINCE_2), timed_share=_get_timed_share(file[name]))
            for name in names
        }
    periods = periods_by_table(observations, status, Settings.night)
    return {
        name: Periods(
            **_get_all(file[name], _PERIODS),
            rr_mean_ms=period_means(observations.rr_ms, periods[name]),
            unfamiliar_share=np.full(len(periods[name]), np.nan),
            timed_share=_get_timed_share(file[name]),
        )
        for name in names
    }


def read_posterior(path: Path) -> Posterior:
    """From a run's folder, or from the file itself."""
    path = path / "posterior.h5" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"There is no {path}. Give the folder of a finished run; `avmpi status` shows how far one is.")
    damaged = InputError(f"{path} is damaged, or is not an avmpi result. Restore it, or run the analysis again.")
    try:
        if seal_of(path) and not is_whole(path):  # another program that changed the file has dropped the seal
            raise damaged
        with _reading(path) as file:
            ladder = None
            if (group := file.groups.get("ladder")) is not None:
                ladder = Ladder(**_get_all(group, _LADDER), firings=Firings(**_get_all(group["firings"], _FIRINGS)))
            windows, warnings = None, tuple(json.loads(file.attrs["warnings"]))
            if (group := file.groups.get("window_posterior")) is not None:
                timing = file.groups.get("atrial_timing")
                timing = None if timing is None else AtrialTiming(**_get_all(timing, _TIMING))
                windows = WindowPosterior(**_get_all(group, _WINDOW_POSTERIOR), timing=timing)
            if file.attrs["format_version"] == 1:
                warnings = (_TOO_NARROW, *warnings)
            observations, arrays = _get_observations(file["observations"]), _get_all(file, POSTERIOR)
            return Posterior(
                observations=observations,
                settings=Settings(**json.loads(file.attrs["settings"])),
                coupling_ms=float(file.attrs["coupling_ms"]),
                **arrays,
                **_get_period_tables(file, observations, arrays["status"]),
                ladder=ladder,
                warnings=warnings,
                window_posterior=windows,
                versions=json.loads(file.attrs["versions"]),
            )
    except (OSError, KeyError):
        raise damaged from None
