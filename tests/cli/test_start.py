"""What a command does before and after its real work."""

import contextlib
import importlib
import io
import pickle
import pkgutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import debjax.models
from debjax import InputError, Study
from debjax.inference.diagnostics.residuals import rank_correlation
from debjax.models.catalogue import CATALOGUE
from debjax.report.formats import to_netcdf
from debjax.study.eager import without_compiling
from debjax.study.snapshot import snapshot
from debjax.study.study import compiled_of
from debjax.tables.body import Body


@contextlib.contextmanager
def no_compilation():
    compiled = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []


def wells(count, **parameters):
    times = np.arange(1.0, 6.0)
    frame = pd.DataFrame({"well": np.repeat(np.arange(count), 5), "h": np.tile(times, count)})
    series = {"data": frame.assign(mg=frame["h"] + 9), "time": "h", "value": "mg", "group": "well"}
    return Study(
        {"name": "droop", "levels": 1},
        parameters={"mu_m1": {"start": 0.4, "pooling": "separate"}} | parameters,
        series=[series | {"observes": "x1"}],
    )


def test_reading_a_study_compiles_nothing_whether_it_is_good_or_bad():
    jax.clear_caches()
    with no_compilation():
        compiled = compiled_of(wells(3, k1="exp(2 * mu_m1)", D={"ramps": [[0, 0.1], [9, 0.2]]}))
        assert snapshot(compiled) and compiled.defaults and compiled.model_labels
        with pytest.raises(InputError, match=r"k1: it must be .* above 0, not -0\.916"):
            wells(3, k1="log(mu_m1)")


def test_all_the_groups_of_a_table_share_one_reading_of_it(monkeypatch):
    readings, read = [], Body.__init__
    monkeypatch.setattr(Body, "__init__", lambda *a, **k: readings.append(1) or read(*a, **k))
    wells(2).with_values({"D": 0.02})
    few = len(readings)
    wells(20).with_values({"D": 0.02})
    assert len(readings) == 2 * few


def test_a_study_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(Study("cell-size"))).names == []


def sums(x, n):
    table = jnp.outer(x, jnp.arange(3.0))
    of_one = "abs sign exp expm1 log log1p sqrt cbrt square floor ceil sin cos sinh cosh tanh"
    return [
        *(getattr(jnp, name)(x) for name in [*of_one.split(), "arcsinh", "isfinite", "cumsum"]),
        *(getattr(jnp, name)(table, axis=1) for name in ("sum", "prod", "max", "min")),
        *(getattr(jax.lax, name)(x) for name in ("logistic", "lgamma", "erf", "erfc")),
        [x + 1, 1 - x, -x, 1 / x, x**1.5, x**-2, x % 2, jnp.maximum(x, 1), jnp.minimum(x, 1)],
        [n // 2, n % 2, n / 2, n**2, n[-1], x[1::2], x[::-1], *x, n.astype(bool)],
        [(x < 1) & ~(x <= 0) | (x > 2), x == 0, x != 0, (table >= 0).all(0), (table > 0).any(1)],
        [jnp.where(x > 0, x, 0), jnp.stack([n, n], 1), jnp.append(x, 2), n @ table[:4]],
        [table.T.reshape(-1), jax.lax.cumsum(n, reverse=True), jax.lax.dynamic_slice(x, [9], [2])],
        [jnp.asarray(2.0), jnp.exp(2.0), jnp.asarray(2), jnp.zeros(0).sum()],
    ]


def test_numpy_gives_the_values_and_the_types_that_jax_does():
    given = jax.device_put((np.array([-1.5, 0, 0.3, 2.5, np.inf, np.nan]), np.array([-7, 0, 3, 8])))
    with no_compilation(), without_compiling():
        found = jax.tree.leaves(sums(*given))
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(sums)(*given)), strict=True):
        assert jax.typeof(ours) == jax.typeof(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_other_operations_and_transformations_are_left_to_jax():
    def doubled(x):
        with without_compiling():
            return 2 * x

    with without_compiling():
        assert jnp.sort(jnp.array([2.0, 1.0])).tolist() == [1, 2]
        assert jax.grad(jnp.sin)(0.0) == 1
    assert jax.jit(jax.grad(doubled))(1.0) == 2


def test_the_catalogue_lists_the_entries_of_every_module():
    modules = pkgutil.walk_packages(debjax.models.__path__, "debjax.models.")
    entries = [getattr(importlib.import_module(one.name), "ENTRIES", {}) for one in modules]
    assert dict(CATALOGUE) == {name: entry for own in entries for name, entry in own.items()}


def test_arrays_are_stored_as_xarray_stores_them():
    group = xr.Dataset(
        {"value": (("name", "draw"), [[1.0, np.nan]] * 2), "flag": ("name", [True, False])},
        coords={"name": ["k", "\N{MICRO SIGN}"], "time": ("draw", [1, 2])},
        attrs={"dims": ["name", "draw"]},
    )
    tree = xr.DataTree.from_dict({"/": group[["flag"]], "a": group, "a/b": group, "c": None})
    files = to_netcdf(tree), tree.to_netcdf(engine="h5netcdf")
    ours, theirs = (xr.load_datatree(io.BytesIO(file), engine="h5netcdf") for file in files)
    xr.testing.assert_identical(ours, theirs)
    assert ours["flag"].dtype == bool


def test_the_rank_correlation_is_spearmans_even_with_ties():
    a, noise = np.random.default_rng(0).integers(0, 9, (2, 40))
    np.testing.assert_allclose(rank_correlation(a, noise - a), stats.spearmanr(a, noise - a))
    assert rank_correlation(a, a) == pytest.approx((1, 0))
    assert rank_correlation(a, 0 * a) == (0, 1)
