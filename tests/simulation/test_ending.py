"""A failed run keeps its values up to the failure, and names the time and the state."""

import jax.numpy as jnp
import numpy as np
import pytest

import debjax


class Fragile(debjax.Model):
    """Each parameter that is 1 makes it fail at the time 2, in a different way."""

    burst: float = debjax.parameter(0.0, "", "")
    drain: float = debjax.parameter(0.0, "", "")
    root: float = debjax.parameter(0.0, "", "")

    def states(self):
        signed = debjax.State(1.0, positive=False)
        return {"decay": debjax.State(1.0), "N": debjax.State(jnp.array([2.0, 0.5])), "z": signed}

    def rates(self, t, y):
        changes = jnp.array([-self.drain, self.burst * y["N"][1] ** 2])
        return {"decay": -3 * y["decay"], "N": changes, "z": jnp.sqrt(2 - self.root * t)}


@pytest.mark.parametrize(
    ("parameter", "kind", "state"),
    [
        ("burst", "blows-up", "N[1]"),
        ("drain", "empties", "N[0]"),
        ("root", "rate-not-a-number", "z"),
    ],
)
def test_a_failure_is_placed_and_earlier_values_are_kept(parameter, kind, state):
    run = debjax.simulate(Fragile(), [1.0, 3.0, 0.0], parameters={parameter: 1.0})
    assert not run.ok
    assert np.isnan(run.outputs["decay"]).all()
    assert run.ending.time == pytest.approx(2, abs=1e-4)
    np.testing.assert_allclose(run.ending.outputs["decay"], [np.exp(-3), np.nan, 1], rtol=1e-6)
    assert run.ending.cause()[:2] == (kind, state)


def test_a_good_run_has_no_cause_and_an_invalid_one_no_values():
    good = debjax.simulate(Fragile(), [1.0, 3.0, 0.0])
    assert good.ending.cause() is None
    np.testing.assert_array_equal(good.ending.outputs["z"], good.outputs["z"])
    invalid = debjax.simulate(Fragile(), [1.0, 3.0, 0.0], parameters={"burst": -1.0})
    assert invalid.status == debjax.Status.INVALID_INPUT
    assert np.isnan(invalid.ending.outputs["z"]).all()
