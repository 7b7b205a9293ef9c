"""Daphnia, against closed forms and runs of the cohort method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import debjax
from debjax import Daphnia
from tests.helpers.grid_checks import CORNERED, defaults, gradient_checker, self_order, state_at

MODEL = debjax.model("daphnia")
TIMES = np.linspace(0, 900, 3601)


def run(x=2e5, N=0.1, times=TIMES, **parameters):
    values = jax.tree.map(np.float64, (MODEL.with_parameters(parameters), {"x": x, "N": N}))
    found = debjax.simulate(values[0], times, initial=values[1])
    assert found.ok
    return jax.device_get(found)


def test_the_demography_at_constant_food():
    @jax.jit
    @jax.vmap
    def row(food):
        slow, fast = Daphnia(mu=0.05), Daphnia(mu=0.1)
        return jnp.array(
            [
                slow.age_at_maturity(slow.feeding_level(food)),
                slow.growth_rate(food),
                slow.lifetime_young(food),
                fast.lifetime_young(food),
                slow.stable_mean_length(food),
                fast.growth_rate(food) - slow.growth_rate(food),
            ]
        )

    expected = [
        [20.80962, 0.03912667, 4.042755, 0.7100332, 1.948691, -0.05],
        [12.79988, 0.07745663, 7.100638, 1.828810, 1.895958, -0.05],
        [4.794335, 0.2451535, 26.75087, 9.440862, 1.914686, -0.05],
        [2.459456, 0.5091822, 92.82474, 34.20867, 1.959861, -0.05],
        [2.040417, 0.6219200, 138.5409, 51.17208, 1.971133, -0.05],
        [np.inf, -0.05, 0, 0, 6.6 * 0.35 / 1.35, -0.05],
    ]
    np.testing.assert_allclose(row(np.array([9e4, 1e5, 2e5, 1e6, np.inf, 5e4])), expected, 1e-6)


@jax.jit
def equilibrium(model):
    fleas, found = model.population, {k: o.value for k, o in model.derived().items()}
    return found | {"gap": fleas.critical().gap, "mean": fleas.critical_moments()[0]}


def at_equilibrium(**parameters):
    found = equilibrium(jax.tree.map(np.float64, MODEL.with_parameters(parameters)))
    return jax.tree.map(float, found)


@pytest.mark.parametrize(
    ("mu", "expected", "numbers"),
    [
        (
            0.05,
            (87136.564, 43568.282, 47.72998, 5.089462e-4, 2.114030),
            {1e6: 0.2990052, 5e4: 2.010721e-3, 4.5e4: 4.475920e-4, 4.36e4: 9.915897e-6, 4e4: 0},
        ),
        (
            0.1,
            (92152.951, 46076.476, 17.71389, 0.08801427, 1.925787),
            {1e6: 0.3381558, 5e4: 1.390848e-3},
        ),
    ],
)
def test_the_critical_food_and_the_equilibrium(mu, expected, numbers):
    found = at_equilibrium(mu=mu)
    names = ("x_c", "alpha_c", "a_j", "gap", "mean")
    np.testing.assert_allclose([found[name] for name in names], expected, rtol=1e-6)
    for alpha, number in numbers.items():
        assert at_equilibrium(mu=mu, alpha=alpha)["N_star"] == pytest.approx(number, rel=1e-6)
    other = at_equilibrium(mu=mu, nu=3.6e6, kappa=0.5)
    assert (other["x_c"], other["N_star"]) == pytest.approx((found["x_c"], found["N_star"] / 2))
    assert at_equilibrium(mu=5.0)["x_c"] == np.inf


def test_an_adults_energy_budget_closes_in_both_regimes():
    fleas, h = Daphnia(), 0.5
    lengths = np.linspace(2.5, 6.6 * h * 3, 40)
    zeta = 1.8e6 / 3 / 6.6
    eta, young = zeta / (3 * 0.17), (2 / 3) * 1.8e6 * 6.6**2 / 10
    spent = zeta * lengths**3 + 3 * eta * lengths**2 * fleas.lengthening(lengths, h)
    spent += young * fleas.fecundity(lengths, h)
    np.testing.assert_allclose(spent, 1.8e6 * h * lengths**2, rtol=1e-12)


@pytest.mark.long
def test_the_transient_and_the_steady_state():
    found = run()
    rows, end = [40, 100, 200, 400], {k: v[-1] for k, v in found.outputs.items()}
    np.testing.assert_allclose(found.outputs["x"][rows], [90740, 90073, 90144, 92659], rtol=2e-3)
    expected = [0.33619, 0.35888, 0.34577, 0.33840]
    np.testing.assert_allclose(found.outputs["N"][rows], expected, rtol=2e-3)
    assert (end["x"], end["N"]) == pytest.approx((92152.951, 0.3381558), rel=1e-3)
    assert end["mean_size"] == pytest.approx(1.925787, rel=1e-3)
    assert end["adults"] == pytest.approx(0.3381558 * np.exp(-1.771389), rel=5e-3)
    lengths, final = np.linspace(0.9, 2.5, 9), 2.58801427
    shares = found.distribution("n").below(lengths) / end["N"]
    exact = 1 - ((final - lengths) / (final - 0.8)) ** (0.1 / 0.17)
    np.testing.assert_allclose(shares, exact, atol=1e-3)
    np.testing.assert_allclose(Daphnia().stable_share_below(lengths, 92152.951), exact, atol=1e-6)


@pytest.mark.long
def test_numbers_and_weight_balance():
    found, fleas = run(), MODEL.population
    change = jax.jit(lambda y: MODEL.rates(0.0, y)["N"].change)
    for row in (20, 40, 400):
        y = state_at(MODEL, found, row, N="n")
        N, B, W, starved = (found.outputs[name][row] for name in ("N", "B", "W", "starved"))
        assert change(y).sum() == pytest.approx(B - 0.1 * N - starved, abs=1e-12)
        lengths = y["N"].grid.centres
        grown = 3 * lengths**2 * fleas.growth(lengths, y["x"]) @ y["N"].counts
        expected = grown + 0.8**3 * B - 0.1 * W
        assert change(y) @ lengths**3 == pytest.approx(expected, abs=0.01 * 0.1 * W)


def test_too_little_food_ends_the_population():
    found = run(alpha=4e4).outputs
    assert found["N"][-1] < 1e-20
    assert found["x"][-1] == pytest.approx(8e4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("alpha", "start", "period", "ranges"),
    [
        (1e6, 0.2990052, 54.1, (0.2475, 0.5372, 0.4155, 60900, 94200)),
        (5e4, 2.010721e-3, 62.4, (1.382e-3, 3.977e-3, 2.845e-3, 78970, 89120)),
        (4.5e4, 4.475920e-4, 58.7, (3.065e-4, 7.579e-4, 5.654e-4, 85480, 87660)),
    ],
)
def test_the_limit_cycles(alpha, start, period, ranges):
    found = run(x=2 * alpha, N=start, mu=0.05, alpha=alpha).outputs
    N, x, B = (found[name][2200:] for name in "NxB")
    level = 0.7 * N.min() + 0.3 * N.max()
    rises = np.flatnonzero((N[:-1] < level) & (N[1:] >= level))
    assert np.diff(rises).mean() / 4 == pytest.approx(period, rel=0.02)
    whole = slice(rises[0], rises[-1])
    np.testing.assert_allclose([N.min(), N.max(), N[whole].mean(), x.min(), x.max()], ranges, 0.03)
    assert B[whole].mean() == pytest.approx(0.05 * N[whole].mean(), rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize(("alpha", "number"), [(4.37e4, 4.117848e-5), (4.36e4, 9.915897e-6)])
def test_it_persists_just_above_the_critical_supply(alpha, number):
    found = run(x=2 * alpha, N=number, times=2 * TIMES, mu=0.05, alpha=alpha).outputs
    np.testing.assert_allclose(found["N"][-400:], number, rtol=0.02)


@pytest.mark.long
def test_logistic_food_settles_at_the_same_critical_food():
    model = debjax.model("daphnia", food="logistic")
    end = debjax.simulate(model, [1500.0]).outputs
    surplus = 5 * 92152.951 - 2.5e-5 * 92152.951**2
    number = 0.3381558 * surplus / (1e6 - 46076.476)
    assert (end["x"][0], end["N"][0]) == pytest.approx((92152.951, number), rel=2e-3)
    assert end["N_star"][0] == pytest.approx(number, rel=1e-6)


@pytest.mark.long
def test_a_drop_in_food_removes_the_long_animals_and_no_others():
    food, grid = 3.5 / 3 / (7e-6 * (6.6 - 3.5 / 3)), debjax.Grid.uniform(2, 5, 30)
    parameters = {"alpha": 0.5 * food, "nu": 0, "mu": 0, "lambda_m": 0}
    start = {"x": food, "N": debjax.Distribution(grid, np.full(30, 0.1))}
    n = debjax.simulate(MODEL, [0.1], parameters=parameters, initial=start).distribution("n")
    assert n.total == pytest.approx(1.5, abs=0.05)  # all beyond 3.5 mm are dead
    np.testing.assert_allclose(n.below(np.array([2.4, 2.8, 3.2])), [0.4, 0.8, 1.2], atol=0.005)


@pytest.mark.long
def test_the_order_of_convergence():
    """From newborns alone the lengths are a point, and then unbounded, which costs order."""
    grid, times, smooth, pointed = debjax.Grid.uniform(0.8, 2.4, 3200), [10, 25, 50, 100], [], []
    spread = {"x": 1e6, "N": debjax.Distribution(grid, 1e-3 * grid.between(0.8, 2.4))}
    for cells in (100, 200, 400, 800):
        model = debjax.model("daphnia", cells=cells)
        found = debjax.simulate(model, [1, 2, 4, 6], initial=spread, tolerance=1e-8).outputs
        smooth.append([found["x"], found["N"]])
        found = debjax.simulate(model, times).outputs
        pointed.append([found["x"], found["N"]])
    assert self_order(smooth) > 1.8
    assert self_order(pointed) > 1.2


@pytest.mark.long
@pytest.mark.parametrize("food", ["flow", "logistic"])
def test_the_gradient(food):
    model = debjax.model("daphnia", food=food)
    values = defaults(model)
    times, outputs = np.arange(5.0, 101, 5), ["x", "N", "mean_size"]
    check = gradient_checker(model, times, outputs, list(values), floor=CORNERED)
    check(values)
    check(values | {k: 3 * values[k] for k in ("alpha", "beta", "gamma", "lambda_m", "nu", "mu")})


def test_one_animals_length_and_young():
    model, ages = debjax.model("daphnia-individual"), np.array([2.0, 10, 40])

    def length(age):
        return 3.85 - 3.05 * np.exp(-0.17 * age)

    found = debjax.simulate(model, ages, tolerance=1e-9).outputs
    np.testing.assert_allclose(found["l"], length(ages), rtol=1e-6)
    young = [
        integrate.quad(lambda a: 70 / 12 * (length(a) / 6.6) ** 2, 4.794335, max(age, 4.794335))[0]
        for age in ages
    ]
    np.testing.assert_allclose(found["young"], young, rtol=1e-5)


@pytest.mark.long
def test_the_gradient_through_the_age_at_maturity():
    model, ages = debjax.model("daphnia-individual"), np.array([2.0, 10, 40])
    values = defaults(model)
    check = gradient_checker(model, ages, ["l", "young"], list(values), tolerance=1e-9)
    check(values)
    check(values | {"gamma": 0.51, "lambda_m": 30})
