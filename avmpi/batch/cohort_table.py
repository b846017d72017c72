"""cohort.csv: a row for every listed record, from stored results alone."""

from typing import Any

import numpy as np

from avmpi.batch.cohort_list import Cohort, Entry
from avmpi.batch.runner import Outcome, Verdict
from avmpi.errors import InputError
from avmpi.estimates import PROPERTIES, Posterior
from avmpi.progress import Progress
from avmpi.settings import result_settings
from avmpi.store.batch_folder import CohortFolder
from avmpi.store.posterior_file import read_posterior
from avmpi.store.tables import write_csv

_PERIODS = {"all": "", "day": "day_", "night": "night_"}
_MEANS = [f"{name}_{statistic}" for name in PROPERTIES for statistic in ("mean", "q025", "q975")]
_NUMBERS = [
    "rr_mean_ms",
    *_MEANS,
    *(f"{name}_narrowing" for name in PROPERTIES),
    *(f"{period}_{name}" for period in ("day", "night") for name in _MEANS),
]
_COLUMNS = ["name", "record", "folder", "status", "reason", "mode", "beats", "beats_estimated", *_NUMBERS, "warnings"]


def write_table(cohort: Cohort, folder: CohortFolder, progress: Progress) -> Outcome:
    """Nothing is computed: a record without a result gets its state and the reason."""
    rows: list[dict[str, Any]] = []
    for entry in cohort.entries:
        progress("Gathering results", len(rows), len(cohort.entries))
        rows.append(_row(entry, folder))
    progress("Gathering results", len(rows), len(rows))
    columns = {
        name: np.array([row.get(name, np.nan) for row in rows], float)
        if name in _NUMBERS
        else np.array([row.get(name, "") for row in rows], object)
        for name in _COLUMNS
    }
    for name in cohort.entries[0].own_cells:
        title = name
        while title.casefold() in map(str.casefold, columns):
            title = f"listed_{title}"
        columns[title] = np.array([entry.own_cells[name] for entry in cohort.entries], object)
    write_csv(folder.table, columns)
    return Outcome([Verdict(row["name"], row["status"], row["reason"], bool(row.get("warnings"))) for row in rows])


def _row(entry: Entry, folder: CohortFolder) -> dict[str, Any]:
    status, reason = folder.state(entry.member)
    row = {"name": entry.name, "record": entry.listed, "folder": entry.folder, "status": status, "reason": reason}
    if status != "done":
        return row
    try:
        posterior = read_posterior(folder.run_of(entry.member).posterior)
    except InputError:
        return row | {"status": "missing", "reason": "Its posterior.h5 is gone or damaged."}
    if result_settings(posterior.settings) != result_settings(entry.settings):
        return row | {"status": "failed", "reason": "Its folder holds a result with other settings. Delete it."}
    if not (posterior.status == "ok").any():
        return row | {"status": "failed", "reason": " ".join(["No beat could be estimated.", *posterior.warnings])}
    return row | _summary(posterior)


def _summary(posterior: Posterior) -> dict[str, Any]:
    ok, periods = posterior.status == "ok", posterior.overall
    values = {
        "mode": posterior.observations.mode,
        "beats": len(ok),
        "beats_estimated": np.count_nonzero(ok),
        "rr_mean_ms": posterior.observations.rr_ms[ok].mean(),
        "warnings": " ".join(posterior.warnings),
    }
    for column, (name, narrowing) in enumerate(zip(PROPERTIES, posterior.narrowing, strict=True)):
        values[f"{name}_narrowing"] = narrowing
        for row, label in enumerate(periods.label):
            for statistic in ("mean", "q025", "q975"):
                value_ms = float(getattr(periods, statistic)[row, column])
                values[f"{_PERIODS[label]}{name}_{statistic}"] = round(value_ms, 2)  # as in overall.csv
    return values
