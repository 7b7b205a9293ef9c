"""Sweeps of models whose runs are known in closed form."""

import os
import signal
import subprocess
import sys
import threading
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import debjax
from debjax.sweeps import store, summaries
from tests.helpers.simple_models import TIMES, Decay, Explosion, Line, line_data, normal, series

RATES, STARTS, TS = np.array([0.1, -1, 0.3, 0.5, 0.7]), np.array([1.0, 2, 4]), np.array([0, 1, 2.0])
GRID = {"k": RATES, "initial.N": STARTS}
MODEL = """
import debjax

class Swing(debjax.Model):
    speed: float = debjax.parameter(1.0)

    def states(self):
        return {"u": debjax.State(1.0, positive=False), "v": debjax.State(0.0, positive=False)}

    def rates(self, t, y):
        return {"u": -self.speed * y["v"], "v": self.speed * y["u"]}

def energy(t, outputs):
    return outputs["u"][-1] ** 2 + outputs["v"][-1] ** 2
"""


def sweep(target, times=TS, **keys):
    return debjax.sweep(target, times, progress=False, **keys)


def test_a_grid_is_labelled_and_a_failed_run_leaves_its_neighbours_alone(tmp_path):
    result = sweep(Decay(), vary=GRID, out=tmp_path)
    runs = xr.load_dataset(tmp_path / "sweep.nc")
    exact = runs["initial.N"] * np.exp(-runs["k"] * runs["t"])
    xr.testing.assert_allclose(runs["N"], exact.where(runs["k"] > 0).transpose(*runs["N"].dims))
    assert runs["N"].dims == ("k", "initial.N", "t") and runs["N"].attrs["units"] == "mg/L"
    assert runs["status"].sel(k=-1).values.tolist() == [debjax.Status.INVALID_INPUT] * 3
    assert (result.summary["runs"], result.summary["failed"], result.in_doubt) == (15, 3, False)
    assert "3 of 15 runs have no values" in result.warnings[0]
    assert not (tmp_path / store.CHUNKS).exists()
    xr.testing.assert_identical(debjax.load(tmp_path).runs, runs)


def test_an_interrupted_sweep_carries_on_in_other_chunks_and_mixes_with_no_other(
    tmp_path, monkeypatch
):
    whole, save = sweep(Decay(), vary=GRID, chunk=15, workers=1).runs, store.Chunks.save

    def interrupted(self, stretch, kept):
        save(self, stretch, kept)
        # Chunks that are done together are saved in any order.
        if all((tmp_path / store.CHUNKS / name).exists() for name in ("0-4.npz", "4-8.npz")):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store.Chunks, "save", interrupted)
        sweep(Decay(), vary=GRID, chunk=4, workers=1, out=tmp_path)
    (tmp_path / store.CHUNKS / "4-8.npz").write_bytes(b"torn")
    with pytest.raises(debjax.InputError, match="unfinished sweep of another"):
        sweep(Decay(), vary=GRID | {"k": RATES + 1}, out=tmp_path)
    monkeypatch.setattr(debjax.Result, "html", lambda self: "")
    again = sweep(Decay(), vary=GRID, chunk=3, workers=3, out=tmp_path)
    assert again.summary["resumed"] >= 1
    xr.testing.assert_identical(again.runs, whole)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.data())
def test_any_stretch_of_runs_is_cut_into_the_right_boxes(shape, data):
    numbered = np.arange(np.prod(shape)).reshape(shape)
    first, stop = sorted(data.draw(st.integers(0, numbered.size)) for _ in range(2))
    boxes = list(store._boxes(first, stop, tuple(shape)))
    assert all(numbered[box].ravel().tolist() == list(rows) for box, rows in boxes)
    assert [i for _, rows in boxes for i in rows] == list(range(first, stop))


def test_summaries_of_a_schedule_and_their_gradients():
    study = debjax.Study(Line(), parameters={"slope": debjax.Steps([(0, 1), (1, 0)])})
    cases = pd.DataFrame({"slope.2": [-3, 2], "initial.y": [5, 0]})
    keep = ["final", "mean", "min", lambda t, outputs: {"rise": jnp.ptp(outputs["y"])}]
    runs = sweep(study, cases=cases, keep=keep, gradients=True).runs
    expected = {"y.final": [3, 3], "y.mean": [5, 1.25], "y.min": [3, 0], "rise": [3, 3]}
    for name, values in expected.items():
        np.testing.assert_allclose(runs[name], values, atol=1e-9)
    np.testing.assert_allclose(runs["gradient.y.mean"].sel(by=[*cases]), [[0.25, 1]] * 2)
    assert runs["slope.2"].dims == ("case",)


@pytest.mark.parametrize(
    ("course", "name", "period"),
    [
        (lambda t: 2 + np.sin(t), "cycle", 2 * np.pi),
        (lambda t: 2 + np.sin(t) * np.exp(-t / 50), "unsettled", None),
        (lambda t: 2 + np.sin(t) * np.exp(-t), "steady", np.nan),
        (lambda t: np.exp(-t / 5), "steady without x", np.nan),
        (lambda t: 1e-9 + np.exp(-t), "steady", np.nan),
        (lambda t: 1 + t, "unsettled", np.nan),
    ],
)
def test_regimes_and_periods(course, name, period):
    t = np.linspace(0, 200, 801)
    found = jax.jit(summaries.regime, static_argnums=3)(t, course(t)[None], np.ones(1), (True,))
    assert summaries.regime_name(int(found), ["x"]) == name
    if period is not None:
        np.testing.assert_allclose(jax.jit(summaries.period)(t, course(t)), period, rtol=1e-3)


class Ishigami(Line):
    a: float = debjax.parameter(0.0, domain="real")
    b: float = debjax.parameter(0.0, domain="real")

    def rates(self, t, y):
        return {"y": jnp.sin(self.a) * (1 + 0.1 * self.slope**4) + 7 * jnp.sin(self.b) ** 2}


def test_sobol_indices_of_the_ishigami_function():
    ranges = dict.fromkeys(("a", "b", "slope"), (-np.pi, np.pi))
    result = sweep(Ishigami(), [1], ranges=ranges, samples=2048, sensitivity=True)
    own, shared = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 0.01 * np.pi**8 * 8 / 225
    parts = {"a": (own, own + shared), "b": (49 / 8, 49 / 8), "slope": (0, shared)}
    for name, pair in parts.items():
        found = result.summary["sensitivity"]["y.final"][name]
        for kind, part in zip(("first", "total"), pair, strict=True):
            exact = part / (own + 49 / 8 + shared)
            assert found[kind] == pytest.approx(exact, abs=0.02)
            assert found[f"{kind}_lower"] < exact < found[f"{kind}_upper"] < exact + 0.12


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "Nothing is varied"),
        (["--vary", "D=1:2:x"], "--vary takes"),
        (["--vary", "D=0:2:3:log"], "above 0"),
        (["--vary", "d1=1,2"], 'nothing uses "d1"'),
        (["--vary", "D=-1,-2"], "it must be"),
        (["--vary", "D=1,2", "--keep", "last"], 'there is no summary "last"'),
        (["--vary", "D=1,2", "--output", "x9"], 'there is no output "x9"'),
        (["--vary", "D=1:2", "--sensitivity"], "two or more ranges"),
        (["--vary", "D=1,2", "--device", "tpu"], "no tpu device"),
        (["--vary", "D=0:1:90000", "--vary", "x_r=0:1:90000"], "This sweep would take 1"),
    ],
)
def test_bad_sweeps_are_refused(cli, tmp_path, arguments, words):
    run = cli("sweep", "monod", *arguments)
    assert run.status == 2 and words in run.err
    assert not list(tmp_path.iterdir())


def command(folder, *more):
    (folder / "swing.py").write_text(MODEL)
    arguments = "swing.py:Swing --vary speed=1:2:400 --times 0:2000:50 --keep swing.py:energy"
    return [sys.executable, "-m", "debjax", "sweep", *arguments.split(), "--chunk", "10", *more]


def wait_for_chunks(folder, running):
    while not list((folder / store.CHUNKS).glob("*.npz")):
        assert running()
        time.sleep(0.01)


def test_a_killed_dask_worker_changes_nothing(tmp_path, monkeypatch):
    from distributed import Client

    (tmp_path / "swing.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(debjax.Result, "html", lambda self: "")
    keys = {"vary": {"speed": np.linspace(1, 2, 200)}, "keep": "swing.py:energy", "chunk": 5}
    alone = sweep("swing.py:Swing", [300], out="alone", **keys)
    np.testing.assert_allclose(alone.runs["energy"], 1, rtol=1e-2)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for_chunks(tmp_path / "shared", lambda: True)
            os.kill(victim, signal.SIGKILL)
            killed.append(len(list((tmp_path / "shared" / store.CHUNKS).glob("*.npz"))))

        threading.Thread(target=kill, daemon=True).start()
        sweep("swing.py:Swing", [300], out="shared", dask=client.scheduler.address, **keys)
    assert killed[0] < 40
    assert (tmp_path / "shared/sweep.nc").read_bytes() == (tmp_path / "alone/sweep.nc").read_bytes()


def test_a_killed_command_carries_on_to_the_same_file(tmp_path):
    subprocess.run(command(tmp_path, "--out", "alone"), cwd=tmp_path, check=True)
    again = command(tmp_path, "--out", "again", "--dask", "local")
    with subprocess.Popen(again, cwd=tmp_path, start_new_session=True) as first:
        wait_for_chunks(tmp_path / "again", lambda: first.poll() is None)
        os.killpg(first.pid, signal.SIGKILL)
    subprocess.run(again, cwd=tmp_path, check=True)
    assert 0 < debjax.load(tmp_path / "again").summary["resumed"] < 400
    assert (tmp_path / "again/sweep.nc").read_bytes() == (tmp_path / "alone/sweep.nc").read_bytes()


def test_starts_chains_and_draws_of_a_scripts_model_on_a_cluster():
    from distributed import Client

    class QuadraticModel(debjax.Model):  # no worker could import it
        slope: float = debjax.parameter(1.0, domain="real")

        def states(self):
            return {"y": debjax.State(2.0, positive=False)}

        def rates(self, t, y):
            return {"y": self.slope}

    one = series(TIMES, line_data(), "y", sd=0.5)
    study = debjax.Study(QuadraticModel(), parameters={"slope": normal(0, 100)}, series=[one])
    with Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        fit = debjax.fit(study, starts=2, dask=client)
        drawn = debjax.sample(study, chains=2, max_draws=50, dask=client)
    exact = (line_data() - 2) @ TIMES / (TIMES @ TIMES)
    assert fit.estimates["estimate"].item() == pytest.approx(exact, rel=1e-4)
    here = debjax.sample(study, chains=2, max_draws=50)
    xr.testing.assert_equal(
        here.posterior["posterior"].dataset, drawn.posterior["posterior"].dataset
    )
    runs = sweep(drawn, vary={"initial.y": [0, 1]}, draws=20).runs
    xr.testing.assert_allclose(runs["y"], runs["initial.y"] + runs["slope"] * runs["t"])
    assert np.isin(runs["slope"], drawn.posterior["posterior"]["slope"]).all()


def test_a_run_that_blows_up_is_marked():
    runs = sweep(Explosion(), [1], vary={"r": [0.5, 2, 0.75]}, batching="vector").runs
    np.testing.assert_allclose(runs["N"].squeeze(), [2, np.nan, 4], rtol=1e-5)
    assert runs["status"].values.tolist() == [0, debjax.Status.STALLED, 0]


def test_the_gpu_batching_on_emulated_devices_gives_the_same_numbers():
    code = """
import debjax, jax, numpy as np, xarray as xr
from debjax.sweeps import runner
used, call = set(), runner.Batcher.__call__
runner.Batcher.__call__ = lambda self, rows, device: used.add(device) or call(self, rows, device)
keys = dict(vary={"D": np.linspace(-0.01, 0.1, 32)}, progress=False, chunk=4, tolerance=1e-8)
lanes = debjax.sweep("marr-pirt", [5, 50], batching="vector", **keys).runs
assert len(used) == len(jax.devices()) == 4
xr.testing.assert_allclose(lanes, debjax.sweep("marr-pirt", [5, 50], **keys).runs, rtol=1e-9)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | flags, check=True)


def test_a_grid_model_keeps_its_densities(cli):
    run = cli(
        "sweep",
        "cell-size",
        "--set=cells=30",
        "--vary=initial.N=1,2",
        "--times=0,1",
        "--output=n,N",
        "--json",
    )
    runs = debjax.load(run.json["folder"]).runs
    assert runs["n"].dims == ("initial.N", "t", "n.size")
    np.testing.assert_allclose(runs["n"][1], 2 * runs["n"][0], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "observed"),
    [
        ({"name": "monod", "levels": 1}, "x1"),
        ({"name": "rotifer", "cells": 20}, "A"),
    ],
)
def test_the_sweep_its_gradient_and_the_log_density_export_for_cuda(model, observed):
    from debjax.study.study import compiled_of
    from debjax.sweeps.runner import Runner, batch

    one = series([1, 2], [3, 4], observed, sd=1)
    study = debjax.Study(model, parameters={"D": {"start": 0.02}}, series=[one])
    problem = compiled_of(study).problem
    keys = problem.experiments[0], jnp.ones(1), problem.integrator, TS, ("D",), (observed,)
    functions = [(jax.value_and_grad(study.log_density), study.start)] + [
        (
            eqx.Partial(batch, Runner(*keys, ("trajectory",), by), count=8, vectorised=True),
            jnp.ones((8, 1)),
        )
        for by in ((), ("D",))
    ]
    for function, argument in functions:
        exported = jax.export.export(jax.jit(lambda x, f=function: f(x)), platforms=["cuda"])(
            argument
        )
        assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()
