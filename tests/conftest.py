import gc
import json
import os
from types import SimpleNamespace

import hypothesis
import jax
import pytest

from debjax.cli.main import main
from debjax.inference.programs import forget_programs
from tests.helpers.paths import ROOT

# Tracing makes millions of small objects, and the collector would walk them again and again.
gc.set_threshold(200_000, 20, 100)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

# Every core is busy with a test already, and XLA's own threads would only add work.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# No test may download from the true source.
os.environ["DEBJAX_DATA_URL"] = (ROOT / "tests" / "nowhere").as_uri()


def pytest_collection_finish():
    """Spare the collector the imported modules, which live to the end."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each compiled function holds memory maps, of which a process may have only so many."""
    yield
    forget_programs()
    jax.clear_caches()


@pytest.fixture
def real_data(monkeypatch):
    """The folder of public data sets."""
    folder = os.environ.get("DEBJAX_DATA")
    if not folder or not (ROOT / folder / "dent1976").is_dir():
        pytest.skip("DEBJAX_DATA does not name a folder of the public data sets")
    monkeypatch.setenv("DEBJAX_DATA", str(ROOT / folder))
    return ROOT / folder


def refuse_constant(name):
    raise AssertionError(f"{name} is not strict JSON")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns its status and what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as exit_:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        parsed = None
        if "--json" in arguments and out:
            parsed = json.loads(out, parse_constant=refuse_constant)
        return SimpleNamespace(status=exit_.value.code, out=out, err=err, json=parsed)

    return run
