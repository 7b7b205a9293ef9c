"""The chains against values computed independently from Kooi and Kooijman's (1994) equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

import debjax

NO_MAINTENANCE, NO_RESERVES = {"m2": 0.0}, {"g1": np.inf, "g2": np.inf}
CASES = {
    "DM": ("monod", {}),
    "Qf0": ("debf-quasi", NO_MAINTENANCE),
    "Droop": ("droop", {}),
    "Liso0": ("deb-lumped", NO_RESERVES),
    "MP": ("marr-pirt", {}),
    "Liso": ("deb-lumped", {}),
    "Qf": ("debf-quasi", {}),
    "DEBf": ("debf", {}),
}
TIMES = np.linspace(0, 60, 6)


def build(name, values):
    return debjax.model(name).with_parameters(values)


def course(name, values, names=("x0", "x1", "x2"), times=TIMES, **options):
    outputs = debjax.simulate(build(name, values), times, **options).outputs
    return np.array([outputs[name] for name in names])


def outputs_at_response(model, f):
    y = {"x0": 8 * f / max(1 - f, 1e-300), "x1": 9 * f / max(1 - f, 1e-300), "x2": 1.0}
    return {name: float(output.value) for name, output in model.outputs(0.0, y).items()}


@pytest.mark.parametrize(
    ("f", "mu", "division_time", "uptake", "mu_bare", "mu_quasi", "prey_mu"),
    [
        (0.3, 0.00654555976, 105.895784, 0.0975153795, 0.00850922769, 0.00769230769, 0.149439601),
        (0.5, 0.0330356885, 20.9817689, 0.165922555, 0.0495535327, 0.0333333333, 0.248447205),
        (0.8, 0.0609313226, 11.3758762, 0.266127301, 0.109676381, 0.0611111111, 0.396039604),
        (1.0, 0.0748517411, 9.26026797, 0.332839137, 0.149703482, 0.075, 0.49382716),
    ],
)
def test_growth_rates(f, mu, division_time, uptake, mu_bare, mu_quasi, prey_mu):
    lumped = outputs_at_response(build("deb-lumped", {}), f)
    bare = outputs_at_response(build("deb-lumped", NO_RESERVES), f)
    quasi = outputs_at_response(build("debf-quasi", {}), f)
    found = [lumped["mu2"], np.log(2) / lumped["mu2"], lumped["J2"], bare["mu2"], quasi["mu2"]]
    expected = [mu, division_time, uptake, mu_bare, mu_quasi, prey_mu]
    np.testing.assert_allclose([*found, lumped["mu1"]], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("debf", {"nu1": 40, "nu2": 0.2, "I_m1": 1.25, "I_m2": 1 / 3}),
        ("pirt", {"y_G2": 0.6, "M_P1": 0, "M_P2": 0.05 / 0.6}),
        ("droop", {"mu_prime1": 40, "k_q1": 2.5, "k_q2": 1 / 0.6}),
        ("deb-lumped", {"l_b1": 0.500031331, "l_b2": 40.0025065, "v1": 22.5006184}),
        ("deb-lumped", {"v2": 9.00024738, "I_A1": 0.703144326, "I_A2": 15.0004123}),
    ],
)
def test_classical_parameters(name, expected):
    derived = debjax.model(name).derived()
    assert {key: float(derived[key].value) for key in expected} == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("f", [0.3, 0.6, 0.95])
def test_lumped_rates_are_those_of_the_stable_length_distribution(f):
    lumped = outputs_at_response(build("deb-lumped", {}), f)
    birth, division, v, per_area, m, g = 40.0025065, 50.4, 9.00024738, 15.0004123, 0.05, 1.0
    power = lumped["mu2"] / (m * g / (3 * (f + g))) - 1

    def moment(k):
        return integrate.quad(lambda x: x**k * (f - x * m * g / v) ** power, birth, division)[0]

    cycle = integrate.quad(lambda x: 3 * (f + g) / (v * f - m * g * x), birth, division)[0]
    area = moment(2) / moment(3)
    assert lumped["mu2"] == pytest.approx(np.log(2) / cycle, rel=1e-7)
    assert lumped["mu2"] == pytest.approx((v * f * area - g * m) / (f + g), rel=1e-7)
    assert lumped["J2"] == pytest.approx(per_area * f * area, rel=1e-7)


def test_lumped_cells_that_cannot_divide_all_have_the_division_length():
    lumped = outputs_at_response(build("deb-lumped", {}), 0.2)
    assert lumped["mu2"] == pytest.approx((0.2 * 0.2 / 1.11996922 - 0.05) / 1.2, rel=1e-7)
    assert outputs_at_response(build("deb-lumped", {}), 0.0)["J2"] == 0


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("DM", [3.8616647, 13.5174084, 10.9713869]),
        ("Qf0", [2.87343494, 17.5773909, 6.23218951]),
        ("Droop", [2.79172745, 18.0012988, 5.89984535, 2.50808349, 2.74399343]),
        ("Liso0", [2.83625952, 17.7473813, 6.28339863]),
        ("MP", [2.84617088, 17.6963267, 6.30624243]),
        ("Liso", [2.52797027, 19.5843601, 4.35610691]),
        ("Qf", [2.53353951, 19.5495401, 4.3665218]),
        ("DEBf", [2.46506672, 19.9936437, 4.05648788, 0.235615621, 0.658233515]),
    ],
)
def test_trajectories_at_twelve_hours(case, expected):
    states = build(*CASES[case]).states()
    np.testing.assert_allclose(course(*CASES[case], states)[:, 1], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "expected", "leading"),
    [
        ("DM", [34.6985654, 3.85714286, 13.3580586], 0.041369869 + 0.13402524j),
        ("Qf0", [12.9849216, 6.75, 11.6713314], -0.030480326 + 0.16213172j),
        (
            "Droop",
            [12.9849216, 6.75, 11.6713314, 2.51933668, 2.38095238],
            -0.023815073 + 0.14301723j,
        ),
        ("Liso0", [5.53271606, 11.0909629, 8.73685658], -0.077962828 + 0.070725914j),
        ("MP", [5.60341488, 11, 8.75737114], -0.079004647 + 0.071554877j),
        ("Liso", [1.31919935, 33.4612433, 1.35990188], -0.0023758572),
        ("Qf", [1.34039186, 33, 1.46461927], -0.0026148278),
        ("DEBf", [1.34039186, 33, 1.46461927, 0.143504885, 0.785714286], -0.0026513676),
    ],
)
def test_coexistence_and_its_leading_eigenvalue(case, expected, leading):
    model = build(*CASES[case])
    names = list(model.states())

    @jax.jit
    def rates(x):
        changes = model.rates(0.0, dict(zip(names, x, strict=True)))
        return jnp.array([changes[name] for name in names])

    jacobian = jax.jit(jax.jacfwd(rates))
    root = optimize.root(rates, 1.01 * np.array(expected), jac=jacobian, tol=1e-13).x
    np.testing.assert_allclose(root, expected, rtol=1e-7)
    found = max(np.linalg.eigvals(jacobian(root)), key=lambda z: (round(z.real, 10), z.imag))
    assert found == pytest.approx(leading, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "values", "period", "extremes"),
    [
        ("monod", {"D": 0.1}, 38.3467829, [[6.92516765, 12.1024002], [12.4918333, 14.7671899]]),
        (
            "marr-pirt",
            {"x_r": 200},
            53.6787536,
            [[1.96032315, 47.548616], [7.31772399, 23.8253805]],
        ),
        (
            "debf",
            {"x_r": 400, "D": 0.04},
            194.126047,
            [[0.000681890238, 148.489222], [0.701094922, 34.6708792]],
        ),
    ],
)
@pytest.mark.long
def test_limit_cycles(name, values, period, extremes):
    times = 6000 + period * np.linspace(0, 2, 40_001)
    cycle = course(name, values, ("x1", "x2"), times, tolerance=1e-10)
    np.testing.assert_allclose(np.transpose([cycle.min(1), cycle.max(1)]), extremes, rtol=1e-6)
    level = np.mean(extremes[1])
    rises = np.flatnonzero((cycle[1, :-1] < level) & (cycle[1, 1:] >= level))
    crossings = [np.interp(level, cycle[1, i : i + 2], times[i : i + 2]) for i in rises]
    assert crossings[1] - crossings[0] == pytest.approx(period, rel=1e-6)


@pytest.mark.parametrize(
    ("one", "other", "tolerance"),
    [
        (("debf", NO_RESERVES), ("marr-pirt", {}), 1e-7),
        (("debf", {"g1": 1e8, "g2": 1e8}), ("marr-pirt", {}), 1e-6),
        (("debf-quasi", NO_RESERVES), ("marr-pirt", {}), 1e-7),
        (("droop", NO_RESERVES), ("monod", {}), 1e-7),
        (("marr-pirt", NO_MAINTENANCE), ("monod", {}), 1e-7),
        (("pirt", {"m1": 0.02}), ("marr-pirt", {"m1": 0.02}), 1e-7),
        (("droop", {}), ("debf", NO_MAINTENANCE), 1e-6),
        (("deb-lumped", NO_MAINTENANCE), ("debf-quasi", NO_MAINTENANCE), 1e-7),
        (("deb-lumped", {"l_d1": 7.0, "l_d2": 0.1}), ("deb-lumped", {}), 1e-12),
    ],
)
def test_limits(one, other, tolerance):
    np.testing.assert_allclose(course(*one), course(*other), rtol=tolerance)


def test_pirts_uptake_pays_for_growth_and_maintenance():
    mu, uptake, true_yield, upkeep = course("pirt", {}, ("mu2", "J2", "y_G2", "M_P2"))
    np.testing.assert_allclose(uptake, mu / true_yield + upkeep, rtol=1e-12)


POSITIVE = st.floats(0.05, 20)


@given(st.lists(POSITIVE, min_size=15, max_size=15), st.floats(0, 1), st.floats(0, 1))
def test_the_mass_budget_of_debf(numbers, e1, e2):
    model = debjax.model("debf")
    p = dict(zip(model.parameters(), numbers, strict=False))
    y = dict(zip(("x0", "x1", "x2"), numbers[12:], strict=True)) | {"e1": e1, "e2": e2}
    model = model.with_parameters(p)
    rates = model.rates(0.0, y)

    def mass(i):
        return y[f"x{i}"] * (1 + y[f"e{i}"] / p[f"g{i}"])

    def gain(i):
        reserve = y[f"x{i}"] * rates[f"e{i}"] / p[f"g{i}"]
        return rates[f"x{i}"] * (1 + y[f"e{i}"] / p[f"g{i}"]) + reserve

    excess = y["x0"] - p["x_r"] + (mass(1) + mass(2) / p["y_m2"]) / p["y_m1"]
    change = rates["x0"] + (gain(1) + gain(2) / p["y_m2"]) / p["y_m1"]
    eaten_reserve = e1 / p["g1"] * model.outputs(0.0, y)["J2"].value * y["x2"]
    losses = (p["m1"] * y["x1"] + p["m2"] * y["x2"] / p["y_m2"] + eaten_reserve) / p["y_m1"]
    assert change == pytest.approx(float(-p["D"] * excess - losses), rel=1e-7, abs=1e-7)


def test_the_mass_budget_of_marr_pirt_along_a_run():
    times = np.linspace(0, 60, 2001)
    x0, x1, x2 = course("marr-pirt", {"m1": 0.02}, times=times)
    excess = x0 - 100 + x1 / 0.4 + x2 / 0.24
    lost = integrate.simpson(0.06 * excess + (0.02 * x1 + 0.05 * x2 / 0.6) / 0.4, x=times)
    assert excess[-1] - excess[0] == pytest.approx(-lost, rel=1e-7)


def test_monods_excess_mass_washes_out_at_the_dilution_rate():
    x0, x1, x2 = course("monod", {})
    excess = x0 - 100 + x1 / 0.4 + x2 / 0.24
    np.testing.assert_allclose(excess, excess[0] * np.exp(-0.06 * TIMES), rtol=1e-6)


def test_three_levels_of_mixed_kinetics_conserve_mass_in_batch():
    levels = [
        debjax.Monod(mu_m=0.5, y_m=0.4, k=8),
        debjax.Monod(mu_m=0.2, y_m=1.6, k=9),
        debjax.Droop(mu_m=0.1, y_m=0.5, k=3, g=2),
    ]
    y = debjax.simulate(debjax.Chain(levels, debjax.Batch()), TIMES).outputs
    mass = y["x0"] + (y["x1"] + (y["x2"] + y["x3"] * y["q3"]) / 1.6) / 0.4
    np.testing.assert_allclose(mass, mass[0], rtol=1e-7)
    assert y["x3"][-1] > 5 * y["x3"][0]


@pytest.mark.parametrize(("feed", "prey", "predator"), [(1, 0, 0), (50, 1, 0), (100, 1, 1)])
def test_washout_follows_the_feed(feed, prey, predator):
    # DEBf at D = 0.06 loses its prey below x_r = 1.09277177, and its predator below 83.7167077.
    x0, *populations = course("debf", {"x_r": feed}, times=20 * 50 * TIMES)[:, -1]
    assert [x > 1e-6 for x in populations] == [prey, predator]
    assert x0 == pytest.approx(1.34039186 if predator else min(feed, 1.09277177), rel=1e-7)


def test_monod_herbert_falls_to_its_equilibrium_without_resurgence():
    times = np.linspace(0, 500, 50_001)
    y = debjax.simulate(debjax.model("monod-herbert"), times).outputs
    lowest = np.argmin(y["A"])
    np.testing.assert_allclose([y["A"][0], y["R"][0]], [2.947368, 20.157581], rtol=1e-6)
    np.testing.assert_allclose([y["A"][-1], y["R"][-1]], [1.241379, 12.839464], rtol=1e-6)
    assert y["A"][lowest] == pytest.approx(0.6690, abs=5e-5)
    assert times[lowest] == pytest.approx(3.65, abs=0.03)
    assert y["A"][lowest:].max() < 1.01 * 1.241379


def test_monod_herbert_matches_the_reduced_rotifer_model():
    values = {"I": 0.4, "Y": 0.5, "rho": 0.03}
    found = course("monod-herbert", values, "AR", [5, 10], initial={"A": 75, "R": 20})
    np.testing.assert_allclose(found.T, [[21.602617, 40.600829], [0.1873719, 43.472518]], rtol=1e-6)
