"""Add-my-Pet's loss and its search, against sums by hand and minima that are known exactly."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import debjax
from debjax.errors import UnsolvableError
from debjax.inference.loss.symmetric import DataSets

SETS = DataSets.of([[2.0], [1.0, 3.0, 8.0], [5.0]], [[3.0], [0.25, 0.75, 0.0], [0.0]])
PREDICTED = np.array([1.0, 2.0, 3.0, 4.0, 4.0])


def test_the_means_include_points_of_no_weight():
    errors = SETS.errors(PREDICTED)
    np.testing.assert_allclose(errors.loss, [3 / 5, 0.25 / (4**2 + 3**2), 0])
    np.testing.assert_allclose(errors.relative, [1 / 2, 0.25 / 4, 1 / 5])
    assert (SETS.residuals(PREDICTED) ** 2).sum() == pytest.approx(0.61)
    assert errors.means(np.ones(3, bool)) == pytest.approx(((1.5 + 0.0625) / 4, 2 * 0.61 / 4))
    assert errors.means(np.array([False, True, True])) == pytest.approx((0.0625, 0.02))


def test_the_slopes_allow_for_the_mean_prediction():
    steps = 1e-6 * np.eye(5)
    differences = (SETS.residuals(PREDICTED + steps) - SETS.residuals(PREDICTED - steps)) / 2e-6
    np.testing.assert_allclose(
        SETS.residual_jacobian(PREDICTED, np.eye(5)), differences.T, atol=1e-8
    )


def test_a_set_of_zeros_has_no_relative_error():
    errors = DataSets.of([[0.0], [1.0]], [[1.0], [1.0]]).errors(np.array([0.0, 2.0]))
    assert errors.loss.tolist() == pytest.approx([0, 0.2])
    assert errors.means(np.ones(2, bool))[0] == 1


class Disc(debjax.Model):
    """Two parameters within a circle, and a curve that jumps from 0 to `b` at `a`."""

    a: float = debjax.parameter(0.3, domain="positive")
    b: float = debjax.parameter(0.3, domain="positive")
    thresholds: ClassVar = {"y": "past"}

    def states(self):
        return {"n": debjax.State(1.0)}

    def rates(self, t, y):
        return {"n": 0 * y["n"]}

    def filters(self):
        return {"a point in the disc": 1 - self.a**2 - self.b**2}

    def requirements(self):
        return {rule: margin >= 0 for rule, margin in self.filters().items()}

    def axes(self):
        return {"u": debjax.Output(0.5)}

    def curve(self, along, x):
        past = x / self.a - 1
        return {"y": debjax.Output(jnp.where(past < 0, 0, self.b)), "past": debjax.Output(past)}


def fitted(values, parameters=None, starts=1, **more):
    study = debjax.Study(
        Disc(),
        parameters={"a": {"start": 0.1}, "b": {"start": 0.6}} | (parameters or {}),
        values={f"seen{i}": one for i, one in enumerate(values)},
        loss={"name": "add-my-pet"},
        **more,
    )
    result = debjax.fit(study, starts=starts, progress=False)
    return result, result.estimates["estimate"], [one.code for one in result.findings]


def pair(a, b):
    return [{"value": a, "observes": "a"}, {"value": b, "observes": "b"}]


def term(datum, prediction):
    return (datum - prediction) ** 2 / (datum**2 + prediction**2)


def test_the_search_slides_along_a_curved_filter():
    best = minimize_scalar(
        lambda angle: term(1.5, np.cos(angle)) + term(0.8, np.sin(angle)),
        bounds=(0.1, 1.4),
        options={"xatol": 1e-10},
    )
    result, found, codes = fitted(pair(1.5, 0.8))
    assert result.loss == pytest.approx(best.fun, abs=1e-7)
    assert [found["a"], found["b"]] == pytest.approx([np.cos(best.x), np.sin(best.x)], rel=1e-4)
    assert codes == ["on-filter"]
    assert "on a constraint" in result.verdict[0]
    assert "a point in the disc" in result.methods()


def test_a_minimum_beside_a_filter_is_not_moved_or_reported():
    result, found, codes = fitted(pair(0.799, 0.6))
    assert [found["a"], found["b"]] == pytest.approx([0.799, 0.6], rel=1e-5)
    assert codes == []
    assert not result.summary["on_constraint"]


def test_a_filter_holds_under_the_conditions_of_each_set():
    values = [{"value": 0.9, "observes": "a", "under": {"b": 0.8}}, pair(0, 0.2)[1]]
    result, found, codes = fitted(values)
    assert [found["a"], found["b"]] == pytest.approx([0.6, 0.2], rel=1e-4)
    assert codes == ["on-filter"]
    assert "under b = 0.8" in result.warnings[0]


def test_a_minimum_on_a_bound_is_reported():
    _, found, codes = fitted(pair(0.5, 0.4), {"a": {"start": 0.1, "upper": 0.3}})
    assert [found["a"], found["b"]] == pytest.approx([0.3, 0.4], rel=1e-5)
    assert codes == ["loss-on-bound"]


def test_the_search_slides_along_a_jump():
    # The value pulls a past 0.4, where the curve's first point would fall to 0.
    curve = {"data": pd.DataFrame({"x": [0.4, 0.9], "y": 0.2}), "x": "x", "value": "y"}
    result, found, codes = fitted(
        pair(0.5, 0.2)[:1], series=[curve | {"along": "u", "observes": "y"}]
    )
    assert [found["a"], found["b"]] == pytest.approx([0.4, 0.2], rel=1e-4)
    assert result.loss == pytest.approx(term(0.5, 0.4), abs=1e-7)
    assert codes == ["on-jump"]


def test_what_only_pseudodata_determine_is_named():
    product = [{"value": 0.06, "observes": "a * b"}]
    _, found, codes = fitted(product)
    assert codes == ["loss-leaves-open"]
    result, found, codes = fitted(product, pseudodata={"a": 0.2})
    assert [found["a"], found["b"]] == pytest.approx([0.2, 0.3], rel=1e-4)
    assert codes == ["rests-on-pseudodata"]
    assert result.findings[0].parameters == ("a", "b")


def test_a_rejected_start_is_a_status_and_the_others_go_on():
    starts = pd.DataFrame({"a": [2.0, 0.1], "b": [0.1, 0.1]})
    result, found, _ = fitted(pair(0.5, 0.4), starts=starts)
    assert result.starts["status"].tolist() == ["ok", "invalid_input"]
    assert result.summary["starts"] == {"total": 2, "at_best": 1, "failed": 1}
    assert fitted(pair(0.5, 0.4), starts=result.starts)[1]["a"] == pytest.approx(found["a"])
    with pytest.raises(UnsolvableError, match="needs a point in the disc"):
        fitted(pair(0.5, 0.4), starts=starts[:1])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loss": {"name": "su"}}, r'\[loss\].*must be "add-my-pet"'),
        ({"loss": None, "values": {}}, r"\[pseudodata\] belongs to"),
        ({"pseudodata": {"aa": 1}}, r'\[pseudodata\] aa.*"a"'),
        ({"pseudodata": {"a": {"value": 1, "weight": -1}}}, "0 or more"),
        ({"pseudodata": {"a": {"weight": 1}}}, '"value" is missing'),
        ({"pseudodata": {"a": "high"}}, r"\[pseudodata\] a"),
        ({"parameters": {"a": {"prior": "lognormal", "median": 0.3, "sigma": 1}}}, "prior of a"),
    ],
)
def test_a_faulty_loss_is_refused_by_its_place(keys, message):
    sound = {"loss": {"name": "add-my-pet"}, "pseudodata": {"a": 0.2}}
    with pytest.raises(debjax.InputError, match=message):
        debjax.Study(Disc(), **{"values": {"seen": pair(1, 1)[0]}} | sound | keys)
