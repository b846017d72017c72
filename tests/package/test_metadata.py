import re
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_lock_pins_every_dependency_and_names_no_index():
    text = (ROOT / "requirements-dev.txt").read_text()
    pins = [Requirement(line) for line in text.splitlines() if not line.startswith("#")]
    assert "://" not in text and all(str(pin.specifier).startswith("==") for pin in pins)
    for line in [
        *PROJECT["dependencies"],
        *(each for extra in PROJECT["optional-dependencies"].values() for each in extra),
    ]:
        wanted = Requirement(line)
        versions = [str(pin.specifier)[2:] for pin in pins if pin.name == canonicalize_name(wanted.name)]
        assert versions and all(version in wanted.specifier for version in versions), f"{line}: run make lock"


def test_every_dependency_has_a_lower_bound():
    assert [line for line in PROJECT["dependencies"] if ">=" not in line] == []


def test_the_citation_has_this_version():
    assert re.findall(r"(?m)^version: (.*)", (ROOT / "CITATION.cff").read_text(encoding="utf-8")) == [
        PROJECT["version"]
    ]
