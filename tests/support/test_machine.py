"""What the package asks of the machine that it runs on."""

import re
import threading
import tomllib

import pytest
import threadpoolctl

from debjax.support.blas import one_blas_thread
from debjax.support.parallel import cores, spread
from tests.helpers.paths import ROOT


def test_chains_and_starts_run_on_all_cores_at_once():
    together = threading.Barrier(cores(), timeout=20)
    arrivals = spread(lambda barrier, _: barrier.wait(), together, range(cores()))
    assert sorted(arrivals) == list(range(cores()))


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with one_blas_thread():
        if not blas_threads():
            pytest.skip("this machine's BLAS has no threads that can be limited")
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        yield


def test_blas_has_one_thread_beside_ours_and_its_own_number_afterwards(two_blas_threads):
    assert spread(lambda *_: blas_threads(), None, range(3)) == [{1}] * 3
    assert blas_threads() == {2}
    with pytest.raises(ZeroDivisionError):
        spread(lambda _, item: 1 / item, None, range(3))
    assert blas_threads() == {2}


def test_blas_keeps_to_one_thread_until_the_last_of_two_jobs_ends(two_blas_threads):
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == {2}


def test_the_tested_version_of_every_dependency_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = project["dependencies"] + project["optional-dependencies"]["test"]
    pins = (ROOT / "constraints.txt").read_text().lower().replace("_", "-")
    assert {re.match(r"[\w-]+", one)[0] for one in needed} <= {*re.findall(r"(?m)^(\S+)==", pins)}
