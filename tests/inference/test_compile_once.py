"""What is traced and compiled for a study, and that stacking its parts changes no number."""

import contextlib

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import debjax
from debjax import Study
from debjax.inference.optimise.multistart.climbing import uses_scoring
from debjax.inference.problem import evaluate_one
from debjax.inference.uncertainty.fisher import fisher_information
from debjax.numerics.llvm import WholeProgram, engine
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Decay, Line, lognormal, normal, series


@contextlib.contextmanager
def compilations(monkeypatch):
    """Lists each program that is traced, and each that LLVM or XLA compiles."""
    seen, traced, compile_text = [], WholeProgram.traced, engine._object_code

    def listen(event, *_, **__):
        seen.extend(["xla"] * event.endswith("backend_compile_duration"))

    with monkeypatch.context() as patch:
        patch.setattr(WholeProgram, "traced", lambda *a: seen.append("trace") or traced(*a))
        patch.setattr(
            engine, "_object_code", lambda text: seen.append("llvm") or compile_text(text)
        )
        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)


def decay_study(rows, seed, name="N"):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 20, rows))
    values = 10 * np.exp(-0.15 * times) * rng.lognormal(0, 0.05, rows)
    data = series(times, values, "N", noise="lognormal", name=name)
    return Study(Decay(), parameters={"k": lognormal(0.1 + seed / 100)}, series=[data])


def test_new_data_compile_nothing(monkeypatch):
    with compilations(monkeypatch) as first:
        debjax.fit(decay_study(20, 0), progress=False)
    # The density, its derivatives, those along the curves, and the derived quantities.
    assert first.count("trace") <= 4
    with compilations(monkeypatch) as later:
        result = debjax.fit(decay_study(37, 1, "biomass"), progress=False)
    assert later == []
    assert result.estimates.loc["k", "estimate"] == pytest.approx(0.15, rel=0.03)


def test_a_fit_of_counts_needs_no_xla(monkeypatch):
    times = np.arange(20.0)
    counts = np.random.default_rng(0).poisson(1000 * np.exp(-0.15 * times))
    data = series(times, counts, "100 * N", noise="negative-binomial")
    study = Study(Decay(), parameters={"k": lognormal(0.1)}, series=[data])
    programs, traced = [], WholeProgram.traced
    monkeypatch.setattr(
        WholeProgram, "traced", lambda *a: programs.append(traced(*a)) or programs[-1]
    )
    result = debjax.fit(study, progress=False)
    assert programs
    assert all(program.symbol for program, _, _ in programs)
    assert result.estimates.loc["k", "estimate"] == pytest.approx(0.15, rel=0.03)


def wells(count):
    rng = np.random.default_rng(count)
    sizes = rng.integers(5, 12, count)
    table = pd.DataFrame({"well": np.repeat([f"w{i}" for i in range(count)], sizes)})
    table["t"] = rng.uniform(0, 10, len(table))
    table["y"] = np.repeat(rng.normal(1, 0.5, count), sizes) * table["t"] + rng.normal(
        0, 0.3, len(table)
    )
    return table


def grouped(count):
    data = {"data": wells(count), "group": "well", "time": "t", "value": "y", "observes": "y"}
    slope = normal(1, 2) | {"pooling": "separate"}
    return Study(Line(), parameters={"slope": slope}, series=[data | {"sd": 0.3}])


def replicated(count):
    own = [
        series(one["t"], one["y"], "y", name=k, sd=lognormal(1))
        for k, one in wells(count).groupby("well")
    ]
    return Study(Line(), parameters={"slope": normal(1, 2)}, series=own)


@pytest.mark.parametrize("make", [grouped, replicated])
def test_the_traced_program_does_not_grow_with_groups_series_or_unknowns(make):
    def operations(jaxpr):
        inner = (sub for one in jaxpr.eqns for sub in jax.extend.core.jaxprs_in_params(one.params))
        return len(jaxpr.eqns) + sum(map(operations, inner))

    def size(study):
        return operations(jax.make_jaxpr(jax.grad(study.log_density))(study.start))

    assert size(make(45)) <= size(make(3))


def test_separate_groups_get_their_own_regressions():
    found = debjax.fit(grouped(45), starts=2, progress=False).estimates
    for well, rows in wells(45).groupby("well"):
        precision = rows["t"] @ rows["t"] / 0.09 + 1 / 4
        estimate, upper = found.loc[f"{well}.slope", ["estimate", "upper"]]
        assert estimate == pytest.approx((rows["t"] @ rows["y"] / 0.09 + 1 / 4) / precision, 1e-6)
        assert upper - estimate == pytest.approx(1.959964 / np.sqrt(precision), 1e-6)


def test_many_parameters_of_one_experiment_are_fitted_by_the_adjoint():
    study = replicated(45)
    problem = compiled_of(study).problem
    assert not uses_scoring(problem)
    best = debjax.fit(study, starts=2, progress=False).estimates["estimate"][study.names]
    vector = np.where(problem.free_parameters.logged, np.log(np.abs(best)), best)
    shape = fisher_information(problem, vector)
    assert np.abs(shape.gradient * np.sqrt(np.diag(shape.covariance()))).max() < 0.01


def test_unlike_series_doses_and_experiments_keep_their_own_numbers():
    early, late = np.array([1.0, 2, 2, 5]), np.array([0.5, 3, 7])
    study = Study(
        Line(),
        parameters={"slope": normal(1, 1)},
        experiments={"a": {}, "b": {"parameters": {"slope": 3}}, "c": {}, "idle": {}},
        doses=[
            {"experiment": "a", "time": 1.5, "state": "y", "amount": 2},
            {"experiment": "c", "time": 4, "state": "y", "amount": -1},
        ],
        series=[
            series(early, early, "y", name="p", experiment="c", sd=0.5),
            series(late, late, "y", name="q", experiment="a", sd=0.7),
            series(late, late, "2 * y", name="r", experiment="b", sd=lognormal(2)),
            series(late, late, "y", name="s", experiment="c", sd=lognormal(3), relative_sd=0.1),
            series(early, early, "y", name="u", experiment="a", sd=lognormal(4)),
        ],
    )
    assert study.names == ["slope", "sd.r", "sd.s", "sd.u"]
    vector = np.array([0.8, *np.log([1.1, 1.2, 1.3])])
    a, c = (lambda t: 0.8 * t + 2 * (t > 1.5)), (lambda t: 0.8 * t - (t > 4))
    centres = [c(early), a(late), 6 * late, c(late), a(early)]
    sds = [0.5, 0.7, 1.1, np.hypot(1.2, 0.1 * c(late)), 1.3]
    terms = [*map(stats.norm.logpdf, (early, late, late, late, early), centres, sds)]
    found = evaluate_one(compiled_of(study).problem, vector)
    np.testing.assert_allclose(np.hstack(found.predicted), np.hstack(centres), rtol=1e-9)
    np.testing.assert_allclose(np.hstack(found.log_likelihood), np.hstack(terms), rtol=1e-9)
    prior = stats.norm.logpdf(vector, [1, *np.log([2, 3, 4])]).sum()
    assert found.log_density == pytest.approx(np.hstack(terms).sum() + prior)
    assert study.log_density(vector) == pytest.approx(found.log_density)
