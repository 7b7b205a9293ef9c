"""Equilibria of models that read the clock, that are fed, or whose rates jump."""

import jax.numpy as jnp
import numpy as np
import pytest

import debjax
from debjax import InputError
from tests.dynamics.test_transfer_cycles import GROWTH, codes, study_of

CHEMOSTAT = {"S": "D * (20 - S) - mu * X / Y", "X": "(mu - D) * X"}
START = {"S": 20, "X": 0.1}


class Lagging(debjax.Model):
    """A chemostat whose cells wait for longer than a usual run before they grow."""

    D: float = debjax.parameter(0.1)

    def states(self):
        return {"S": debjax.State(20.0), "X": debjax.State(0.1)}

    def rates(self, t, y):
        mu = jnp.where(t > 3000, 0.5 * y["S"] / (2 + y["S"]), 0.0)
        return {"S": self.D * (20 - y["S"]) - mu * y["X"] / 0.4, "X": (mu - self.D) * y["X"]}


def test_the_equilibria_are_those_after_a_lag():
    result = debjax.steady(Lagging())
    assert result.regime == "steady: X" and codes(result) == ["late-time-equations"]
    np.testing.assert_allclose(result.equilibria["S"], [20, 0.5], rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("factor", ["where(t > 5, 1, 0)", "exp(t) / (50 + exp(t))", "1 - exp(-t)"])
def test_a_formula_that_settles_is_followed_at_its_late_value(tmp_path, factor):
    parameters = GROWTH | {"D": 0.1, "mu_m": f"0.5 * ({factor})"}
    path = study_of(tmp_path, CHEMOSTAT, parameters, START, "")
    result = debjax.bifurcate(path, {"D": (0.1, 0.6)}, progress=False)
    np.testing.assert_allclose(result.points["D"], 0.5 * 20 / 22, rtol=1e-8)
    assert codes(result) == ["late-time-equations"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("feed", "message"),
    [
        ("0.1", "V changes at a constant rate"),
        ("where(t < 10, 0.1, 0)", "depends on its whole course"),
        ("0.1 * exp(0.2 * t)", "F changes with time"),
        ("where(mod(t, 24) < 0.5, 0.1, 0)", "F changes with time"),
    ],
)
def test_a_fed_batch_is_refused(tmp_path, feed, message):
    parameters = GROWTH | {"F": feed, "D": "F / V"}
    path = study_of(tmp_path, CHEMOSTAT | {"V": "F"}, parameters, START | {"V": 1}, "")
    with pytest.raises(InputError, match=message):
        debjax.steady(path)


@pytest.mark.long
@pytest.mark.parametrize("threshold", [0, 3])
def test_an_equilibrium_on_a_switch_is_found_and_no_diagram_hides_it(tmp_path, threshold):
    parameters = {"D": 0.1, "Y": 0.4, "mu": f"where(S > {threshold}, 0.5, 0)"}
    path = study_of(tmp_path, CHEMOSTAT, parameters, START, "")
    result = debjax.steady(path, out=tmp_path / "result")
    assert result.regime == "steady: X" and "equilibrium-on-switch" in codes(result)
    rest = result.equilibria.query("stable")[["S", "X"]].astype(float)
    np.testing.assert_allclose(rest, [[threshold, 0.4 * (20 - threshold)]], 1e-6, 1e-9)
    diagram = debjax.bifurcate(path, {"D": (0.1, 0.6)}, progress=False)
    assert diagram.in_doubt and "branch-on-switch" in codes(diagram)


def test_recurring_events_have_no_diagram(tmp_path):
    event = '[[events]]\nevery = 24\nset = { X = "0.5 * X" }'
    path = study_of(tmp_path, CHEMOSTAT, GROWTH | {"D": 0.1}, START, event)
    with pytest.raises(InputError, match="recurring"):
        debjax.bifurcate(path, {"D": (0.1, 0.6)})
