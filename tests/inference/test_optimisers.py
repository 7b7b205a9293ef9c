"""The optimisers on functions whose maxima are known exactly."""

import numpy as np
import pytest
import scipy

from debjax.inference.optimise.bundle import follow_kinks
from debjax.inference.optimise.levenberg_marquardt import Objective, QuadraticModel, maximise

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
