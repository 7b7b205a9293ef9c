"""The structured DEB chain, against solvers that locate each division as an event."""

import numpy as np
import pytest

import debjax
from tests.helpers.grid_checks import defaults, gradient_checker

MODEL = debjax.model("deb-structured", cohorts=2)
START = {
    "x1": np.array([5, 5]),
    "e1": np.array([0.5, 0.7]),
    "l1": np.array([0.52, 0.60]),
    "x2": np.array([2.5, 2.5]),
    "e2": np.array([0.5, 0.7]),
    "l2": np.array([42, 48]),
}


def test_a_run_through_thirteen_divisions():
    times = np.linspace(0, 24, 2401)
    found = debjax.simulate(MODEL, times, initial=START).outputs
    expected = [
        [2.79267492, 2.4867701, 2.18617328],
        [18.3883758, 19.7562623, 21.7166222],
        [4.56853953, 4.22997905, 3.83626527],
    ]
    biovolumes = np.array([found[f"x{i}"] for i in range(3)])
    np.testing.assert_allclose(biovolumes[:, [600, 1200, 2400]], expected, rtol=1e-6)
    # A division keeps the biovolume, and adds cells and area.
    assert np.abs(np.diff(np.log(biovolumes[1:]))).max() < 0.01
    for level, divisions in ((1, 10), (2, 3)):
        jumps = np.diff(np.log(found[f"N{level}"])) > 0.1
        assert jumps.sum() == divisions
        assert (np.diff(np.log(found[f"A{level}"]))[jumps] > 0.05).all()
        assert 0 <= found[f"e{level}"].min() <= found[f"e{level}"].max() <= 1


@pytest.mark.long
@pytest.mark.parametrize(("cohorts", "ripple"), [(8, 1e-2), (32, 1e-3)])
def test_it_ripples_about_the_lumped_equilibrium(cohorts, ripple):
    steady = {"x0": 1.31919935, "x1": 33.4612433, "x2": 1.35990188}
    f1, f2 = steady["x0"] / (8 + steady["x0"]), steady["x1"] / (9 + steady["x1"])
    found = debjax.simulate(
        debjax.model("deb-structured", cohorts=cohorts),
        np.linspace(0, 1500, 3001),
        parameters={"f_i1": f1, "f_i2": f2},
        initial=steady | {"e1": f1, "e2": f2},
    ).outputs
    for name, value in steady.items():
        np.testing.assert_allclose(found[name], value, rtol=ripple)


@pytest.mark.parametrize(
    ("model", "start"),
    [
        pytest.param(MODEL, {}, id="two cohorts"),
        pytest.param(MODEL, START, id="given start", marks=pytest.mark.long),
        pytest.param(debjax.model("deb-structured"), {}, id="default", marks=pytest.mark.long),
    ],
)
def test_the_gradient_through_divisions(model, start):
    values, times = defaults(model), np.array([6.0, 12, 24])
    check = gradient_checker(
        model, times, ["x0", "x1", "x2"], list(values), initial=start, tolerance=1e-9
    )
    check(values)
    check(values | {name: 3 * values[name] for name in ("D", "mu_m1", "mu_m2", "m2")})
