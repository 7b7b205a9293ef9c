"""Every Python block of the manual runs, and the reference lists every public name.

The blocks of one page share a scope, and run in order in an empty folder. A new page or block is
found without being listed here.
"""

import functools
import json
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from markdown_it import MarkdownIt

import debjax
from tests.helpers.paths import ROOT

PAGES = ["README.md", *sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]
RUN_BY_TEST_RECIPES = {"docs/how-to/jax.md", "docs/how-to/recipes.md"}
# A fence may name its language in any of Markdown's or MyST's ways, such as `{code-block} python`.
PYTHON = r"\bi?py(thon3?|con)?\b"


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    """List a page's fenced blocks, each after as many blank lines as keep its line numbers."""
    return [
        "\n" * (token.map[0] + 1) + token.content
        for token in MarkdownIt().parse(read(page))
        if token.type == "fence" and re.search(language, token.info, re.IGNORECASE)
    ]


def check_the_python_tutorial(scope):
    assert not scope["prediction"].in_doubt
    assert Path("fit.png").stat().st_size > 0
    predicted = scope["fit"].residuals["predicted"]
    np.testing.assert_allclose(scope["fitted_run"].outputs["x1"], predicted, rtol=1e-4)
    assert np.mean(scope["final_biomass"]) == pytest.approx(29.4, abs=2)  # the last measurement
    assert np.std(scope["final_biomass"]) > 0


def check_the_element_balances(scope):
    found = scope["Yeast"]().outputs(0.0, {"S": 2.0, "W": 1.0})
    # The degree of reduction is 4 for the sugar and 4.35 for the biomass.
    assert float(found["RQ"].value) == pytest.approx(0.45 / (1 - 0.55 * 4.35 / 4))


def check_the_sweeps(scope):
    assert scope["runs"]["x1"].sizes == {"D": 3, "t": 2}
    assert debjax.load("big").failed == 0


CHECKS = {
    "docs/tutorials/python.md": check_the_python_tutorial,
    "docs/reference/models/stoichiometry.md": check_the_element_balances,
    "docs/how-to/sweeps.md": check_the_sweeps,
}


@pytest.fixture
def small_cluster(monkeypatch):
    """Put one Dask worker in this process in place of SLURM, and cut a sweep to 16 samples."""
    import distributed

    class Cluster(distributed.LocalCluster):
        def __init__(self, **resources):
            super().__init__(
                n_workers=1,
                threads_per_worker=1,
                processes=False,
                protocol="tcp://",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
            )

        def scale(self, *arguments, jobs=None, **options):
            if jobs is None:
                return super().scale(*arguments, **options)
            return None

    @functools.wraps(debjax.sweep)
    def small_sweep(*arguments, **options):
        if "samples" in options:
            options["samples"] = min(options["samples"], 16)
        return small_sweep.__wrapped__(*arguments, **options)

    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=Cluster))
    monkeypatch.setattr(debjax, "sweep", small_sweep)


# What a page needs before its blocks can run, such as a file, as the names of fixtures.
FIXTURES = {"docs/how-to/sweeps.md": ["small_cluster"]}
PAGES_TO_RUN = [page for page in PAGES if blocks(page, PYTHON) and page not in RUN_BY_TEST_RECIPES]


@pytest.mark.parametrize("page", PAGES_TO_RUN)
def test_the_python_blocks_run(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for fixture in FIXTURES.get(page, []):
        request.getfixturevalue(fixture)
    scope = {"__name__": "__main__"}
    for block in blocks(page, PYTHON):
        exec(compile(block, ROOT / page, "exec"), scope)
    if page in CHECKS:
        CHECKS[page](scope)


def test_no_check_or_block_is_lost():
    assert {*CHECKS, *FIXTURES} <= set(PAGES_TO_RUN)
    for page in RUN_BY_TEST_RECIPES:  # that file finds only the plainest kind of fence
        assert len(blocks(page, PYTHON)) == read(page).count("\n```python\n") > 0


def test_the_example_study(tmp_path):
    shutil.copy(ROOT / "data" / "dilution-step-synthetic.csv", tmp_path / "counts.csv")
    (tmp_path / "jar.toml").write_text(blocks("docs/reference/study.md", "toml")[0])
    study = debjax.Study.from_file(tmp_path / "jar.toml")
    assert study.names == ["k1", "mu_m1", "uptake", "initial.x1", "sd.x1"]


def test_the_reference_lists_exactly_the_public_names():
    rows = re.findall(r"^\| \[.*\]\((.*)\) \|(.*)", read("docs/reference/api.md"), re.MULTILINE)
    listed = []
    for page, names in rows:
        documented = re.findall(r"\.\. auto\w+:: debjax\.(\w+)", read(f"docs/reference/{page}"))
        assert re.findall(r"`(\w+)`", names) == documented
        listed += documented
    assert sorted(listed) == sorted(debjax.__all__)


@pytest.mark.long
def test_the_notebook_recovers_its_truth(monkeypatch):
    monkeypatch.chdir(ROOT / "notebooks")
    cells, scope = json.loads(Path("first-fit.ipynb").read_text())["cells"], {}
    exec("\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "code"), scope)
    for name, truth in (("y_m1", 0.4), ("m1", 0.02)):
        assert scope["result"].estimates.loc[name, "estimate"] == pytest.approx(truth, rel=0.15)
