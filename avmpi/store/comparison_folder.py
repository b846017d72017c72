"""A comparison's folder. It takes seconds to make, so a new comparison may replace the one that is there."""

from collections.abc import Mapping
from typing import Any

from avmpi.store.admission import OutputFolder
from avmpi.store.files import make_folder, write_json

_FILES = (
    "comparison.csv",
    "patients.csv",
    "left-out.csv",
    "report.html",
    "figures/comparison.png",
    "figures/comparison.pdf",
)
_OTHER_KINDS = ("run.json", "cohort.json", "study.json")


class ComparisonFolder(OutputFolder):
    kind, record_keys = "comparison", frozenset({"reference"})

    def fixed_settings(self, record: Mapping[str, Any]) -> Mapping[str, Any]:
        return {}

    def admit(self, **about: Any) -> None:
        self._admit((*_FILES, *_OTHER_KINDS), {})
        make_folder(self.path)
        write_json(self.record_path, about)
