"""What `pyproject.toml` declares, held to what the source imports and to what is tested."""

import ast
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.helpers.paths import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
DISTRIBUTION_OF = {"dateutil": "python-dateutil", "libsbml": "python-libsbml", "yaml": "pyyaml"}


def by_name(lines):
    return {canonicalize_name(one.name): one for one in map(Requirement, lines)}


REQUIRED = by_name(PROJECT["dependencies"])
PINS = (ROOT / "constraints.txt").read_text().splitlines()
TESTED = {
    name: Version(next(iter(pin.specifier)).version)
    for name, pin in by_name(line for line in PINS if line and line[0] != "#").items()
}


@pytest.fixture(scope="module")
def imported():
    modules = set()
    for path in (ROOT / "debjax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    packages = {name.partition(".")[0] for name in modules} - {"debjax", *sys.stdlib_module_names}
    return {canonicalize_name(DISTRIBUTION_OF.get(name, name)) for name in packages}


def test_every_package_that_is_imported_is_declared(imported):
    optional = by_name([*EXTRAS["dask"], *EXTRAS["petab"]])
    assert imported - REQUIRED.keys() - optional.keys() == set()


def test_every_package_that_is_required_is_imported(imported):
    assert REQUIRED.keys() - imported == set()


def test_the_tested_versions_are_allowed():
    assert [name for name, one in REQUIRED.items() if TESTED[name] not in one.specifier] == []


@pytest.mark.parametrize("name", ["jax", "diffrax", "numpyro"])
def test_a_fragile_dependency_may_gain_patches_but_no_minor_version(name):
    major, minor, patch = TESTED[name].release
    assert f"{major}.{minor}.{patch + 1}" in REQUIRED[name].specifier
    assert f"{major}.{minor + 1}.0" not in REQUIRED[name].specifier


def test_the_tests_can_build_the_manual():
    assert by_name(EXTRAS["manual"]).keys() <= by_name(EXTRAS["test"]).keys()
