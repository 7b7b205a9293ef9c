"""The stored notebooks, and the numbers in those of the papers."""

import json
import re

import matplotlib.pyplot as plt
import pytest

from tests.helpers.paths import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
TABLES_OF_REFERENCES = {
    "mcnair-1998": 1,
    "kooijman-andersen-kooi-2004": 5,
    "kooi-poggiale-auger-1998": 1,
}


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_as_run_with_no_error_or_path(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error"
        texts = [output.get("text"), *(v for k, v in output.get("data", {}).items() if "text" in k)]
        assert not re.search(r"/(tmp|home|root|work|Users)/|site-packages", str(texts))


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_meets_its_references(path, monkeypatch):
    """Each call of the notebook's `compare` fails if a value misses its reference."""
    sources = ["".join(cell["source"]) for cell in code_cells(path)]
    tables = TABLES_OF_REFERENCES.get(path.stem, 0)
    assert sum(len(re.findall(r"^compare\(", one, re.MULTILINE)) for one in sources) == tables
    monkeypatch.chdir(path.parent)
    plt.switch_backend("agg")
    try:
        exec("\n".join(sources), {"__name__": "__main__"})
    finally:
        plt.close("all")
