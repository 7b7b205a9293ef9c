"""What the package asks of the machine that it runs on."""

import re
import threading
import tomllib
from pathlib import Path

from debjax.inference.parallel import cores, spread

ROOT = Path(__file__).parents[1]


def test_chains_and_starts_run_on_all_cores_at_once():
    together = threading.Barrier(cores(), timeout=20)
    arrivals = spread(lambda barrier, _: barrier.wait(), together, range(cores()))
    assert sorted(arrivals) == list(range(cores()))


def test_the_tested_version_of_every_dependency_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = project["dependencies"] + project["optional-dependencies"]["test"]
    pins = (ROOT / "constraints.txt").read_text().lower().replace("_", "-")
    assert {re.match(r"[\w-]+", one)[0] for one in needed} <= {*re.findall(r"(?m)^(\S+)==", pins)}
