"""Studies of a model with array parameters and states. All data here are synthetic."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import debjax
from debjax import InputError, Study
from debjax.formulas import parse_formula
from debjax.study.study import compiled_of

RATES = np.array([0.1, 0.2, 0.3])
FLOWS = np.array([[0, 0.05, 0], [0, 0, 0.02], [0.01, 0, 0]])
TIMES = np.array([1.0, 2.0, 4.0])  # as many as there are elements, so that axes can be confused
PRIOR = {"prior": "lognormal", "median": RATES, "sigma": 0.5}


class Patches(debjax.Model):
    r: float = debjax.parameter(RATES, "1/{t}", "loss rate")
    a: float = debjax.parameter(FLOWS, "1/{t}", "gain from another patch")

    def states(self):
        return {"N": debjax.State(np.array([1.0, 2.0, 3.0]), "mg/L")}

    def rates(self, t, y):
        return {"N": self.a @ y["N"] - self.r * y["N"]}


def exact(r=RATES, a=FLOWS, start=(1, 2, 3), times=TIMES):
    return np.array([linalg.expm((a - np.diag(r)) * t) @ start for t in times])


def series(observes, values=(1.0, 2.0, 3.0), times=TIMES, sd=0.5):
    frame = pd.DataFrame({"t": times, "y": values})
    return {"data": frame, "time": "t", "value": "y", "observes": observes, "sd": sd}


def free_parameters(study):
    return compiled_of(study).problem.free_parameters


def test_the_log_density_is_that_of_scipy():
    study = Study(
        Patches(),
        parameters={"r": PRIOR, "a": 2 * FLOWS, "k": {"start": 2}, "w": [1, 0, 5]},
        initial={"N": [4, {"start": 1}, "3 * k"]},
        series=[series("N[2]"), series("sum(N)"), series("sum(k * w * r * N * t) + a[0,1]")],
        tolerance=1e-9,
    )
    assert study.names == ["r[0]", "r[1]", "r[2]", "k", "initial.N[1]"]
    r = np.array([0.3, 0.15, 0.25])
    n = exact(r, 2 * FLOWS, [4, 1.5, 2.1])
    predicted = [n[:, 2], n.sum(axis=1), 0.7 * TIMES * (n @ (r * [1, 0, 5])) + 0.1]
    expected = stats.norm.logpdf([1, 2, 3], predicted, 0.5).sum()
    expected += stats.norm.logpdf(np.log(r), np.log(RATES), 0.5).sum()
    vector = free_parameters(study).to_vector({"r": r, "k": 0.7, "initial.N[1]": 1.5})
    assert study.log_density(vector) == pytest.approx(expected, rel=1e-7)


def test_an_array_may_follow_the_time_and_the_states():
    parameters = {"w": RATES, "r": "w * t * sum(N) / (N[0] + N[1] + N[2])", "a": "0"}
    study = Study(Patches(), parameters=parameters, series=[series("sum(N)")], tolerance=1e-9)
    predicted = np.exp(-np.outer(TIMES**2 / 2, RATES)) @ [1, 2, 3]
    expected = stats.norm.logpdf([1, 2, 3], predicted, 0.5).sum()
    assert study.log_density(study.start) == pytest.approx(expected, rel=1e-7)


def test_named_values_go_to_the_vector_and_back():
    study = Study(Patches(), parameters={"a": {"start": 1}, "r": ["k", 1, 2], "k": {"start": 1}})
    free = free_parameters(study)
    assert free.names[:2] == ["a[0,0]", "a[0,1]"]
    vectors = np.random.default_rng(0).normal(size=(2, 4, 10))
    values = jax.jit(free.to_dict)(vectors)
    np.testing.assert_allclose(values["a"], np.exp(vectors[..., :9]).reshape(2, 4, 3, 3))
    np.testing.assert_allclose(jax.jit(free.to_vector)(values), vectors)
    for wrong, message in [
        ({"k": 1}, "no value for a"),
        ({**values, "b": 1}, 'no estimated parameter "b"'),
        ({"k": 1, "a": np.ones(9)}, r"shape \(3, 3\)"),
        ({"k": np.ones(5), "a": values["a"]}, "batch shapes"),
    ]:
        with pytest.raises(InputError, match=message):
            free.to_vector(wrong)


def test_an_array_or_one_element_can_be_set():
    study = Study(Patches(), parameters={"r": PRIOR})
    assert study.with_values({"r": RATES}).names == []
    changed = study.with_values({"r[1]": 0.7, "a[0,2]": 4, "initial.N[0]": 9})
    assert changed.names == ["r[0]", "r[2]"]
    constants = compiled_of(changed).problem.experiments[0].constants(np.array([5.0, 6.0]))
    assert constants["r"].tolist() == [5, 0.7, 6]
    assert constants["a"][0].tolist() == [0, 0.05, 4]
    assert constants["initial.N"].tolist() == [9, 2, 3]


def test_an_experiment_replaces_a_whole_array():
    own = {"A": {"parameters": {"r": 0.5}}, "B": {"parameters": {"r": PRIOR}}, "C": {}}
    study = Study(Patches(), parameters={"r": PRIOR}, experiments=own)
    assert list(free_parameters(study).to_dict(study.start)) == ["r", "B.r"]
    used = [sorted(dict(one.estimated).values()) for one in compiled_of(study).problem.experiments]
    assert used == [[], [3, 4, 5], [0, 1, 2]]


@pytest.mark.parametrize(
    ("parameters", "observes", "message"),
    [
        ({"r": [1, 2]}, "N[0]", r"shape \(2,\), but the array has the shape \(3,\)"),
        ({"r": {"start": [1, 2]}}, "N[0]", "start has the shape"),
        ({"a": [[1, 2, 3], [1]]}, "N[0]", "same length"),
        ({"r": [1, -2, 3]}, "N[0]", r"r\[1\]: it must be"),
        ({"r": {"steps": [[0, 1]]}}, "N[0]", "cannot follow a schedule"),
        ({"r": "a"}, "N[0]", r"\(3,\) is needed"),
        ({}, "N", "observes: .* one number is needed"),
        ({}, "N[3]", r"elements are N\[0\] to N\[2\]"),
        ({}, "a[0]", r"elements are a\[0,0\]"),
        ({}, "t[0]", "is one number"),
        ({}, "sum(t)", "sum takes an array"),
        ({}, "sum(a * N)", "cannot be combined"),
    ],
)
def test_wrong_shapes_and_indices_are_refused(parameters, observes, message):
    with pytest.raises(InputError, match=message):
        Study(Patches(), parameters=parameters, series=[series(observes)])


def test_sum_is_still_a_name():
    study = Study(Patches(), parameters={"sum": {"start": 2}}, series=[series("sum * sum(N)")])
    assert study.names == ["sum"]


@pytest.mark.parametrize(
    ("text", "signed"),
    [
        ("a - b", True),
        ("-a", True),
        ("2 * log(a)", True),
        ("1e-3 * a", False),
        ("log_a / b", False),
    ],
)
def test_a_formula_knows_whether_it_can_be_negative(text, signed):
    assert parse_formula(text).can_be_negative == signed


def test_a_fit_finds_the_rates_and_opens_again(tmp_path):
    times = np.arange(1.0, 9)
    truth = RATES * [1.5, 0.8, 1.2]
    noisy = exact(truth, times=times) + np.random.default_rng(0).normal(0, 1e-3, (8, 3))
    measured = [series(f"N[{i}]", noisy[:, i], times, 1e-3) for i in range(3)]
    study = Study(Patches(), parameters={"r": PRIOR}, series=measured)
    debjax.fit(study, starts=2, out=tmp_path / "fit")
    result = debjax.load(tmp_path / "fit", model=Patches(a=np.zeros((3, 3))))
    np.testing.assert_allclose(result.estimates["estimate"], truth, rtol=0.01)
    assert not result.in_doubt
    assert result.study.names == study.names
    np.testing.assert_array_equal(
        compiled_of(result.study).problem.experiments[0].fixed["a"], FLOWS
    )
