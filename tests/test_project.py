"""Files that repeat a fact must agree with its source."""

import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from glmmcore import __version__

ROOT = Path(__file__).resolve().parents[1]
PINS = (ROOT / "envs/requirements.txt").read_text().splitlines()
ALL_PINS = (ROOT / "envs/development.txt").read_text().splitlines()


def test_the_conda_file_has_the_pins():
    environment = yaml.safe_load((ROOT / "envs/environment.yaml").read_text())
    assert environment["dependencies"][-1] == {"pip": PINS}, "run `make pins`"
    # conda 26.7 looks up even `nodefaults` as a channel, and stops if a site's mirror lacks it.
    assert environment["channels"] == ["conda-forge"]


def test_a_run_gets_the_versions_that_are_tested_and_no_tools():
    run, tested = ({line.partition(" ;")[0] for line in pins} for pins in (PINS, ALL_PINS))
    assert run < tested and not any(each.startswith(("ruff=", "mypy=", "pytest=")) for each in run)


def test_every_dependency_is_pinned_by_name_and_version_alone():
    pins = [Requirement(line) for line in ALL_PINS]
    assert all(pin.url is None and [each.operator for each in pin.specifier] == ["=="] for pin in pins)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for needed in map(Requirement, project["dependencies"] + project["optional-dependencies"]["dev"]):
        versions = [str(pin.specifier)[2:] for pin in pins if pin.name == canonicalize_name(needed.name)]
        assert versions and all(each in needed.specifier for each in versions), needed


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
