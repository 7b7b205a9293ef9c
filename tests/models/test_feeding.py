"""Functional responses, handling times and satiation, against closed forms and other methods."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg

import debjax
from debjax import HollingI, HollingII, HollingIII, Ivlev, SeveralPrey
from tests.helpers.grid_checks import CORNERED, defaults, gradient_checker, order, state_at

LONG = pytest.mark.long
FOODS = np.array([0.0, 0.5, 2.0, 3.9, 4.1, 50.0])
LAWS = {
    "holling-1": (HollingI(), lambda x, k: np.minimum(x / (2 * k), 1)),
    "holling-2": (HollingII(), lambda x, k: x / (k + x)),
    "holling-3": (HollingIII(), lambda x, k: x**2 / (k**2 + x**2)),
    "ivlev": (Ivlev(), lambda x, k: 1 - np.exp(-np.log(2) * x / k)),
}


def run(model, times, **parameters):
    model = jax.tree.map(np.float64, model.with_parameters(parameters))
    found = debjax.simulate(model, np.array(times, float))
    assert found.ok
    return jax.device_get(found)


@pytest.mark.parametrize("name", LAWS)
def test_each_law_and_its_slope(name):
    law, exact = LAWS[name]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: law(x, 2.0))))(FOODS)
    np.testing.assert_allclose(values, exact(FOODS, 2), atol=1e-14)
    np.testing.assert_allclose(slopes, (exact(FOODS + 1e-7, 2) - exact(FOODS, 2)) / 1e-7, atol=1e-6)


def test_several_prey_share_the_handling_time():
    a, b, x = np.array([2.0, 0.5, 1.0]), np.array([0.1, 0.4, 2.0]), np.array([3.0, 1.0, 0.2])
    for switching, search in ((None, a), (1.0, a * (a * b * x) / (a * b * x).sum())):
        law = SeveralPrey([0, 1, 2], k=1 / (a * b)[1:], c=b[0] / b[1:], switching=switching)
        caught = law(x, 1 / (a * b)[0]) * law.shares(x, 1 / (a * b)[0]) / b[0]
        np.testing.assert_allclose(caught, search * x / (1 + search @ (b * x)), rtol=1e-12)


@pytest.mark.parametrize(
    "name", ["ivlev", *(pytest.param(k, marks=LONG) for k in ("holling-1", "holling-3"))]
)
def test_a_law_as_a_levels_uptake(name):
    def chain(y, t):
        first, second = 0.5 * LAWS[name][1](y[0], 8) * y[1], 0.2 * y[1] / (9 + y[1]) * y[2]
        gains = np.array([6 - first / 0.4, first - second / 0.6, second])
        return gains - 0.06 * y

    found = run(debjax.model("monod", response=[name, "holling-2"]), [0, 3, 12]).outputs
    expected = integrate.odeint(chain, [20, 10, 5], [0, 3, 12], rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(np.transpose([found[f"x{i}"] for i in range(3)]), expected, 1e-4)


@pytest.mark.parametrize("response", [pytest.param("holling-2", marks=LONG), "switching"])
def test_an_omnivore_in_a_chain(response):
    def chain(y, t):
        u = np.array([y[1] / 9, y[0] / 30])
        u *= u / u.sum() if response == "switching" else 1
        first, taken = 0.5 * y[0] / (8 + y[0]) * y[1], y[2] / 3 * u * [1, 0.7] / (1 + u.sum())
        gains = [6 - first / 0.4 - taken[1], first - taken[0], 0.6 * taken @ [1, 0.4]]
        return np.array(gains) - 0.06 * y

    model = debjax.model("monod", diets=[[0], [1, 0]], response=["holling-2", response])
    found = run(model, [0, 3, 12], k_b2=30, c_b2=0.7, w_b2=0.4).outputs
    expected = integrate.odeint(chain, [20, 10, 5], [0, 3, 12], rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(np.transpose([found[f"x{i}"] for i in range(3)]), expected, 1e-6)


TIMES = np.array([0.5, 1.5, 2.5, 5, 40])


def searching(t):
    """With a fixed handling time of 1, and a x = 2."""
    waits = [2 * (t - j) for j in range(int(t) + 1)]
    return sum(wait**j * np.exp(-wait) / math.factorial(j) for j, wait in enumerate(waits))


def searching_in_stages(stages, t):
    """Handling that is the sum of some exponential stages."""
    leaving = np.array([2.0, *[stages] * stages])
    return linalg.expm(t * (np.roll(np.diag(leaving), 1, axis=0) - np.diag(leaving)))[0, 0]


def test_a_fixed_handling_time():
    found = run(debjax.model("handling"), TIMES).outputs
    expected = [0.3678794, 0.4176665, 0.3400389, 0.3329370, 1 / 3]
    np.testing.assert_allclose(found["P_0"], expected, rtol=1e-4)
    np.testing.assert_allclose(found["P_0"] + found["P_1"], 1, rtol=1e-12)
    assert (found["F"][-1], found["F_disk"][0]) == pytest.approx((2 / 3, 2 / 3), rel=1e-6)


@LONG
@pytest.mark.parametrize(("times", "stages"), [("exponential", 1), ("gamma", 4)])
def test_random_handling_times_give_the_same_disk_equation(times, stages):
    found = run(debjax.model("handling", times=times), TIMES).outputs
    np.testing.assert_allclose(found["P_0"], [searching_in_stages(stages, t) for t in TIMES], 2e-4)
    np.testing.assert_allclose(found["P_0"] + found["P_1"], 1, rtol=1e-7)
    assert found["F"][-1] == pytest.approx(2 / 3, rel=2e-4)


@LONG
def test_handling_times_of_ones_own():
    class Even(debjax.Handling):
        def cdf(self, z):
            return jnp.clip(z / 2, 0, 1)

    def early(y, t):  # until t = 2, everyone who handles finishes at the same rate
        return [-2 * y[0] + y[1] / 2, 2 * y[0]]

    found = run(Even(), [0, 1, 40]).outputs
    expected = integrate.odeint(early, [1, 0], [0, 1], rtol=1e-10)[1, 0]
    assert (found["P_0"][1], found["F"][2]) == pytest.approx((expected, 2 / 3), rel=5e-4)


@LONG
def test_the_slow_predator_and_prey():
    found = debjax.simulate(debjax.model("predator-prey"), [50], initial={"x": 1 / 9, "p": 1 / 9})
    np.testing.assert_allclose([found.outputs[k][0] for k in "xpF"], [1 / 9, 1 / 9, 0.1], 1e-7)


SATIATION = debjax.model("satiation")
SETS = {"A": {"q": 1, "beta": 0}, "B": {"q": 1, "beta": 0, "w": 0.5, "s_m": 1}, "C": {}}


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [  # F, the mean and sd of the gut content, and F in Rashevsky's limit
        ("A", 0.5, (0.4761905, 0.04761905, 0.04761905, 0.4761905)),
        ("A", 2, (1.666667, 0.1666667, 0.08333333, 1.666667)),
        ("A", 10, (5.0000003, 0.5000000, 0.1118035, 5)),
        ("A", 50, (8.336206, 0.8336206, 0.08369369, 8.333333)),
        ("B", 0.5, (0.4006401, 0.1987198, 0.1972978, 0.4)),
        ("B", 2, (1.038369, 0.4808154, 0.2300176, 1)),
        ("B", 10, (2.357844, 0.7642156, 0.1530692, 1.666667)),
        ("B", 50, (5.428337, 0.8914333, 0.07773068, 1.923077)),
        ("C", 0.5, (0.2104699, 0.02104699, 0.03229509, 0.2105687)),
        ("C", 2, (0.8189413, 0.08189413, 0.06272285, 0.8204862)),
        ("C", 10, (3.423919, 0.3423919, 0.1137540, 3.450108)),
        ("C", 50, (7.688788, 0.7688788, 0.09836538, 7.750734)),
    ],
)
def test_satiation_at_equilibrium(name, x, expected):
    end = {k: v[0] for k, v in run(SATIATION, [15], x=x, **SETS[name]).outputs.items()}
    np.testing.assert_allclose([end["F"], end["mean_s"], end["sd_s"]], expected[:3], rtol=1e-3)
    assert end["Phi"] / SETS[name].get("w", 0.1) == pytest.approx(expected[3], rel=1e-6)
    assert end["P"] == pytest.approx(1, rel=1e-10)
    assert end["intake"] == pytest.approx(end["mean_s"], rel=1e-3)  # all is digested


def test_the_limits_of_satiation():
    def caught(**parameters):
        return run(SATIATION, [15], **parameters).outputs["F"][0]

    meals = np.array([0.4, 0.2, 0.1, 0.05, 0.025])
    eaten = [w * caught(w=w, x=1 / w, s_m=1.5) for w in meals]
    np.testing.assert_allclose(eaten, [0.3347933, 0.3397851, 0.3423919, 0.3436992, 0.3443544], 2e-4)
    assert caught(q=1, beta=0, w=1, s_m=1) == pytest.approx(0.9113577, rel=1e-3)
    assert caught(x=1e-6) == pytest.approx(1e-6 * 0.7 * np.exp(-0.5), rel=1e-4)


def test_rashevskys_closed_forms():
    limit = jax.jit(lambda model: model.derived()["Phi"].value)
    rational = debjax.model("satiation", capture="rational")
    assert limit(rational.with_parameters({"x": 10})) == pytest.approx(2 / (2 + np.sqrt(2)))
    assert limit(SATIATION.with_parameters({"x": 1e12})) == pytest.approx(1, rel=1e-9)


@LONG
def test_small_meals_contract_the_guts_and_without_digestion_follow_ivlev():
    model, times = debjax.model("satiation", meals="continuous"), np.array([0, 0.3, 0.8])
    grid, linear = debjax.Grid.uniform(0.05, 0.45, 40), {"q": 1, "beta": 0, "x": 10}
    start = {"P": debjax.Distribution(grid, grid.between(0.05, 0.45))}
    found = debjax.simulate(model, times, parameters=linear, initial=start).outputs
    np.testing.assert_allclose(found["mean_s"], 0.5 - 0.25 * np.exp(-2 * times), rtol=1e-3)
    np.testing.assert_allclose(found["sd_s"], 0.2 / np.sqrt(7) * np.exp(-2 * times), rtol=0.01)
    filled = run(model, times, a=0, **linear).outputs["mean_s"]
    np.testing.assert_allclose(filled, 1 - np.exp(-times), atol=5e-3)


@LONG
def test_the_content_of_all_guts_balances():
    model = SATIATION.with_parameters(SETS["B"])
    found = run(model, [0.7])
    y = state_at(model, found, 0, P="p")
    change, expected = model.rates(0.0, y)["P"].change, found.outputs
    assert change.sum() == pytest.approx(0, abs=1e-12)
    balance = expected["intake"][0] - expected["mean_s"][0]
    assert change @ y["P"].grid.centres == pytest.approx(balance, rel=1e-3)


@LONG
@pytest.mark.parametrize(
    ("name", "options", "parameters", "time", "expected", "least"),
    [
        ("handling", {}, {}, 2.5, 2 * searching(2.5), 1.6),  # the density has a jump
        ("handling", {"times": "gamma"}, {}, 1.5, 2 * searching_in_stages(4, 1.5), 1.8),
        ("satiation", {}, {**SETS["B"], "x": 50}, 15, 5.428337, 1.8),
    ],
)
def test_the_order_of_convergence(name, options, parameters, time, expected, least):
    models = (debjax.model(name, cells=cells, **options) for cells in (50, 100, 200))
    errors = [run(model, [time], **parameters).outputs["F"][0] - expected for model in models]
    assert order(errors) > least


@LONG
@pytest.mark.parametrize(
    ("name", "options", "checking"),
    [
        ("handling", {}, {}),
        ("handling", {"times": "gamma"}, {}),
        ("satiation", {}, {}),
        ("satiation", {"capture": "rational"}, {}),
        ("satiation", {"meals": "continuous"}, {"floor": CORNERED}),
    ],
)
def test_the_gradient(name, options, checking):
    model = debjax.model(name, **options)
    values = defaults(model)
    check = gradient_checker(model, np.array([0.4, 1.3, 2.6, 6]), ["F"], list(values), **checking)
    check(values)
    check(values | {"a": 3, "b": 1 / 3 if name == "handling" else 3})
