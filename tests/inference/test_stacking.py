"""Experiments that read different estimates and measure different things are one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from debjax import Study
from debjax.inference.derived import quantity_jacobian
from debjax.inference.stacking import choices, stacks
from debjax.inference.uncertainty.fisher import sensitivities
from debjax.study.study import compiled_of
from tests.helpers.simple_models import series

TIMES = np.array([0.5, 1.0, 3.0])
VALUES = np.array([1.5, 1.1, 0.4])
STARTS = {"k_a": 0.4, "k_b": 0.7, "gain": 1.2, "gain2": 0.8, "offset": 0.1, "noise": 0.3}


def knock_outs():
    """X decays at the rate k. In `empty` there is none, so `log(X)` would be no number there."""

    def measured(experiment, observes, sd, rows=slice(None)):
        name = f"{experiment}_{len(observes)}"
        return series(TIMES[rows], VALUES[rows], observes, sd=sd, experiment=experiment, name=name)

    return Study(
        "equations",
        equations={"X": "-loss"},
        states={"X": {"positive": False}},
        parameters={"loss": "k * X", "known": 0.9}
        | {name: {"start": start, "lower": 0} for name, start in STARTS.items()},
        initial={"X": 2},
        experiments={
            "a": {"parameters": {"k": "k_a"}},
            "b": {"parameters": {"k": "k_b"}},
            "held": {"parameters": {"k": "known"}},
            "empty": {"parameters": {"k": 0}, "initial": {"X": 0}},
        },
        series=[
            measured("a", "gain * X", "noise"),
            measured("a", "log(X) + k_a", 0.5, slice(2)),
            measured("b", "gain2 * X", 0.2, slice(1, 3)),
            measured("b", "gain * X + offset", "noise"),
            measured("held", "known * X", "noise"),
            measured("empty", "gain2 * X + offset", "gain"),
        ],
        derived={"ratio": "k_a / k_b * gain2"},
        tolerance=1e-10,
    )


def exact_predictions(study, vector):
    p = dict(zip(study.names, jnp.exp(vector), strict=True))
    a, b, held = (2 * jnp.exp(-k * TIMES) for k in (p["k_a"], p["k_b"], 0.9))
    return [
        (p["gain"] * a, p["noise"], VALUES),
        (jnp.log(a[:2]) + p["k_a"], 0.5, VALUES[:2]),
        (p["gain2"] * b[1:], 0.2, VALUES[1:]),
        (p["gain"] * b + p["offset"], p["noise"], VALUES),
        (0.9 * held, p["noise"], VALUES),
        (p["offset"] + 0 * TIMES, p["gain"], VALUES),
    ]


def exact_log_likelihood(study, vector):
    return sum(norm.logpdf(y, mean, sd).sum() for mean, sd, y in exact_predictions(study, vector))


@pytest.fixture(scope="module", params=[2, 99], ids=["formulas joined", "formulas apart"])
def study(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choices, "_FEWEST_FORMULAS", request.param)
        study = knock_outs()
        (stack,) = compiled_of(study).problem.stacking.stacks
        assert len(stack.blocks.series[0]) == {2: 1, 99: 3}[request.param]
        yield study


def test_they_share_one_stack_whose_solves_read_one_parameter(study):
    (stack,) = compiled_of(study).problem.stacking.stacks
    assert stack.blocks.numbers.solved == 1


def test_the_likelihood_and_its_adjoint_match_the_closed_form(study):
    exact = jax.value_and_grad(lambda vector: exact_log_likelihood(study, vector))(study.start)
    found = jax.value_and_grad(study.log_likelihood)(study.start)
    assert float(found[0]) == pytest.approx(float(exact[0]), rel=1e-8)
    assert np.asarray(found[1]) == pytest.approx(np.asarray(exact[1]), rel=1e-7)


def test_each_series_has_the_forward_derivatives_of_the_closed_form(study):
    found = sensitivities(compiled_of(study).problem, np.asarray(study.start)[None])
    exact = jax.jacfwd(lambda v: [one[0] for one in exact_predictions(study, v)])(study.start)
    for places, slopes, expected in zip(found.places, found.jacobians, exact, strict=True):
        whole = np.zeros(expected.shape)
        whole[:, places] = slopes[0, 0]
        assert whole == pytest.approx(np.asarray(expected), abs=1e-7)
    gradient = jax.grad(lambda vector: exact_log_likelihood(study, vector))(study.start)
    assert found.gradient[0] == pytest.approx(np.asarray(gradient), rel=1e-7)


def test_a_derived_quantity_reads_names_that_no_run_does(study):
    compiled = compiled_of(study)
    ratio = tuple(one for one in compiled.reported[0] if one.name == "ratio")
    values, slopes = quantity_jacobian(compiled.problem, np.asarray(study.start), ratio)
    expected = 0.4 / 0.7 * 0.8
    assert values == pytest.approx([expected])
    powers = [{"k_a": 1, "k_b": -1, "gain2": 1}.get(name, 0) for name in study.names]
    assert slopes[0] == pytest.approx(expected * np.array(powers))


def test_different_series_are_stacked_apart_if_they_would_need_too_much_padding(monkeypatch):
    monkeypatch.setattr(stacks, "_MOST_PADDED", 10)
    study = knock_outs()
    assert len(compiled_of(study).problem.stacking.stacks) == 4
    exact = exact_log_likelihood(study, study.start)
    assert float(study.log_likelihood(study.start)) == pytest.approx(float(exact), rel=1e-8)
