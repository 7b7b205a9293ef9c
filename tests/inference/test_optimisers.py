"""The optimisers on functions whose maxima are known exactly."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy

import debjax
from debjax.inference.optimise.bundle import follow_kinks
from debjax.inference.optimise.fisher_scoring import scoring_objective
from debjax.inference.optimise.levenberg_marquardt import (
    Objective,
    QuadraticModel,
    iterate,
    maximise,
)
from debjax.inference.optimise.multistart.exploring import explore, hop
from debjax.inference.optimise.multistart.search import search
from debjax.inference.parameters.free import FreeParameter, FreeParameters
from debjax.study.study import compiled_of

UNBOUNDED = np.array([[-np.inf, -np.inf], [np.inf, np.inf]])
DESIGN = np.array([[3.0, 1.0], [1.0, 2.0], [0.5, -4.0]])
DATA = np.array([4.0, -1.0, 7.0])


def objective(value, gradient, information, bounds=UNBOUNDED):
    return Objective(
        log_density=lambda rows: np.array([value(row) for row in rows]),
        quadratic_model=lambda rows: QuadraticModel(
            np.array([gradient(row) for row in rows]), np.array([information] * len(rows))
        ),
        bounds=np.array(bounds, float),
        scales=np.ones(2),
        logged=np.zeros(2, bool),
    )


def least_squares(bounds=UNBOUNDED):
    return objective(
        lambda x: -np.sum((DESIGN @ x - DATA) ** 2) / 2,
        lambda x: DESIGN.T @ (DATA - DESIGN @ x),
        DESIGN.T @ DESIGN,
        bounds,
    )


def test_bounded_least_squares_agrees_with_scipy():
    bounds = [[-5, -1], [5, 5]]
    ends = maximise(least_squares(bounds), np.array([[0.0, 0.0], [-4, 4]]), least_gain=1e-12)
    expected = scipy.optimize.lsq_linear(DESIGN, DATA, bounds, method="bvls").x
    assert expected[1] == -1
    np.testing.assert_allclose(ends, [expected, expected], atol=1e-6)


def test_a_penalty_is_one_more_residual():
    weights = np.array([10.0, 10.0])
    penalised = least_squares().penalised(lambda x: (weights @ x - 30, weights))
    (end,) = maximise(penalised, np.zeros((1, 2)), least_gain=1e-12)
    expected = np.linalg.lstsq(np.vstack([DESIGN, weights]), np.append(DATA, 30))[0]
    np.testing.assert_allclose(end, expected, atol=1e-6)


def test_a_persistent_start_follows_a_long_curved_ridge_to_its_top():
    def residuals(x):  # Rosenbrock's valley, made very narrow; its best point is (1, 1)
        return np.array([6e3 * (x[1] - x[0] ** 2), 3 * (1 - x[0])])

    def quadratic_model(rows):
        slopes = np.array([[[-12e3 * x[0], 6e3], [-3, 0]] for x in rows])
        gradients = -np.vecmat(np.array([*map(residuals, rows)]), slopes)
        return QuadraticModel(gradients, slopes.mT @ slopes)

    def log_density(rows):
        return np.array([-residuals(x) @ residuals(x) / 2 for x in rows])

    ridge = Objective(log_density, quadratic_model, UNBOUNDED, np.ones(2), np.zeros(2, bool))
    start = np.array([[-2.0, 4.0]])
    assert log_density(maximise(ridge, start, least_gain=1e-9)) < -1
    np.testing.assert_allclose(maximise(ridge, start, least_gain=1e-9, persist=True), 1, atol=1e-3)


@pytest.mark.parametrize(("upper", "top"), [(np.inf, 1.0), (0.8, 0.8)])
def test_a_kink_that_stops_levenberg_marquardt_is_followed_to_the_maximum(upper, top):
    def value(x):
        return -50 * np.sum((x - 1) ** 2) - 300 * abs(x[0] - x[1])

    def gradient(x):
        return -100 * (x - 1) - np.copysign(300, x[0] - x[1]) * np.array([1, -1])

    creased = objective(value, gradient, 100 * np.eye(2), [[-9, -9], [upper, upper]])
    (stalled,) = maximise(creased, np.array([[0.4, 0.3]]), least_gain=1e-9)
    best = value(np.full(2, top))
    assert value(stalled) < best - 1
    assert value(follow_kinks(creased, stalled, unit=1.0)) == pytest.approx(best, abs=0.02)


def test_a_smooth_maximum_is_left_alone():
    top = np.linalg.lstsq(DESIGN, DATA)[0]
    assert follow_kinks(least_squares(), top, unit=1.0) is top


def saturating_curve():
    """A rate that acts only within a few factors of e of its best value, whose logarithm is 0."""
    times = np.linspace(0.2, 3, 15)

    def misses(x):
        return 20 * (np.exp(-times) - np.exp(-np.exp(x) * times))

    def quadratic_model(rows):
        slopes = -20 * np.exp(rows) * times * np.exp(-np.exp(rows) * times)
        gradients = np.sum(misses(rows) * slopes, axis=1, keepdims=True)
        return QuadraticModel(gradients, np.sum(slopes**2, axis=1)[:, None, None])

    def log_density(rows):
        return -np.sum(misses(rows) ** 2, axis=1) / 2

    bounds = np.array([[-20.0], [20.0]])
    return Objective(log_density, quadratic_model, bounds, np.ones(1), np.ones(1, bool))


def test_an_exploring_start_crosses_a_plateau_on_which_another_stops():
    curve, start = saturating_curve(), np.array([[-16.0]])
    assert maximise(curve, start, least_gain=1e-3) < -15
    end = iterate(curve, start, least_gain=1e-3, exploring=np.array([False])).vectors
    np.testing.assert_allclose(end, 0, atol=0.01)


def test_a_parameter_with_no_slope_at_all_is_drawn_again():
    curve, start = saturating_curve(), np.array([[15.0]])
    assert not curve.quadratic_model(start).gradient.any()
    rate = FreeParameters((FreeParameter("rate", 1.0, np.exp(-20), np.exp(20)),))
    end = explore(curve, rate, start, np.array([True]), [np.random.default_rng(0)], unit=1.0)
    np.testing.assert_allclose(end, 0, atol=0.01)


def decay_within_wide_bounds():
    times = np.linspace(0.5, 8, 16)
    values = 5 * np.exp(-0.4 * times) + np.random.default_rng(0).normal(0, 0.1, 16)
    wide = {"start": 1, "lower": 1e-5, "upper": 1e5}
    table = pd.DataFrame({"t": times, "y": values})
    return (
        times,
        values,
        debjax.Study(
            "equations",
            equations={"x": "-k * x"},
            initial={"x": 1},
            parameters={"k": wide, "size": wide, "noise": wide},
            series=[
                {"data": table, "time": "t", "value": "y", "observes": "size * x", "sd": "noise"}
            ],
            synthetic=True,
        ),
    )


def test_a_fit_from_the_corners_of_wide_bounds_is_the_least_squares_one():
    times, values, study = decay_within_wide_bounds()
    problem = compiled_of(study).problem
    corners = np.log([*itertools.product([1e-4, 1e4], repeat=3)])
    _, optima = search(problem, corners, np.random.default_rng(0), lambda *_: None)
    (k, size), _ = scipy.optimize.curve_fit(lambda t, k, a: a * np.exp(-k * t), times, values)
    noise = np.sqrt(np.mean((values - size * np.exp(-k * times)) ** 2))
    found = dict(zip(study.names, np.exp(optima.vectors[0]), strict=True))
    assert found == pytest.approx({"k": k, "size": size, "noise": noise}, rel=0.01)
    assert optima.at_best >= 6


def test_intervals_at_a_very_tight_tolerance_are_those_of_the_closed_form():
    times, values, study = decay_within_wide_bounds()
    found = debjax.fit(study.with_tolerance(1e-10), starts=2, progress=False).estimates.loc["k"]

    def squares(k):
        return np.linalg.lstsq(np.exp(-k * times)[:, None], values)[1][0]

    ratios = [squares(found[end]) / squares(found["estimate"]) for end in ("lower", "upper")]
    assert np.sqrt(14 * (np.array(ratios) - 1)) == pytest.approx(
        scipy.stats.t.ppf(0.975, 14), rel=0.06
    )
    assert found["interval method"] != "unchecked"


def test_a_hop_leaves_an_optimum_for_a_better_one():
    # The curve k^3 - 3 k comes closest to 3 from below at k = -1, and reaches it at 2.1038.
    table = pd.DataFrame({"t": [1.0], "y": [3.0]})
    study = debjax.Study(
        "equations",
        equations={"x": 0},
        initial={"x": 1},
        parameters={"k": {"start": -1, "lower": -5, "upper": 5}},
        series=[{"data": table, "time": "t", "value": "y", "observes": "k^3 - 3 * k", "sd": 0.1}],
    )
    problem, trapped = compiled_of(study).problem, np.array([-1.0])
    assert maximise(scoring_objective(problem), trapped[None], least_gain=1e-9) == -1
    end = hop(problem, trapped, np.random.default_rng(0), unit=1.0)
    np.testing.assert_allclose(end, np.roots([1, 0, -3, -3]).real.max(), rtol=1e-3)
