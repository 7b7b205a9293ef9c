"""The rotifer chemostat, against values from other methods, exact limits, and the paper's claims.

Transients are from fifth-order differences on 1600 cells, and steady states from the
characteristic equation.
"""

import functools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import debjax
from tests.helpers.grid_checks import defaults, gradient_checker, order, peaks, self_order, state_at

MODEL = debjax.model("rotifer")
TIMES = np.linspace(0, 1000, 2001)
STEADY = {  # at D = 0.02, 0.035 and 0.05
    "A": (1.239182, 1.810648, 2.941436),
    "N": (39.87503, 55.39472, 61.11268),
    "E": (31.90617, 62.66564, 94.02111),
    "M": (9.699230, 13.60665, 15.53332),
    "R": (12.57078, 19.24656, 23.99523),
    "H": (1.588257, 2.725951, 3.556238),
    "egg_peak": (1086.413, 2073.880, 3052.766),
    "adult_peak": (286.3610, 479.5023, 550.9343),
}
A_LOW, A_HIGH, E_LOW = STEADY["A"][0], STEADY["A"][2], STEADY["E"][0]
TRANSIENTS = [  # D before 500 h, t, and A, N, E and M
    (0.02, 50, (23.499, 40.669, 115.11, 10.985)),
    (0.02, 100, (1.2408, 34.782, 11.927, 10.013)),
    (0.02, 200, (1.1124, 43.614, 27.299, 10.195)),
    (0.05, 100, (27.361, 37.447, 101.06, 10.314)),
    (0.05, 200, (2.8901, 61.401, 92.614, 15.617)),
    (0.05, 525, (0.71928, 61.447, 1.0634, 12.940)),
    (0.05, 550, (1.9286, 26.568, 43.893, 7.9989)),
    (0.05, 600, (1.3358, 35.807, 28.510, 9.4360)),
]


@jax.jit
def solved(model, before, after, initial):
    dilution = debjax.Steps([(0, before), (500, after)])
    return debjax.simulate(model, TIMES, parameters={"D": dilution}, initial=initial)


@functools.cache
def run(before, after=0.02, A=75.0, N=5.0, cells=200, **parameters):
    model = debjax.model("rotifer", cells=cells)
    values = jax.tree.map(np.float64, (model.with_parameters(parameters), before, after))
    found = jax.device_get(solved(*values, {"A": np.float64(A), "N": np.float64(N)}))
    assert found.ok
    return found


def at(time):
    return round(2 * time)


def test_the_rates_of_one_animal():
    animals = MODEL.population
    for food, mass, expected in (
        (2.0, 0.26, (2549.510, 0.009836189, 0.08732120, 0.0128)),
        (0.3, 0.4, (824.9420, -0.003750580, 0, 0.03084615)),
    ):
        net, to_eggs = animals.budget(mass, food)
        found = animals.feeding(mass, food), net - to_eggs, to_eggs / 0.09, animals.death(food)
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("before", "time", "expected"), TRANSIENTS)
def test_transients(before, time, expected):
    found = [run(before).outputs[name][at(time)] for name in "ANEM"]
    np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.parametrize(
    ("column", "D", "hatched"), [(0, 0.02, 0.7033018), (1, 0.035, 0.5471694), (2, 0.05, 0.4258297)]
)
def test_steady_states(column, D, hatched):
    end = {name: values[-1] for name, values in run(D, D).outputs.items()}
    for name, values in STEADY.items():
        assert end[name] == pytest.approx(values[column], rel=0.005), name
    assert end["H"] / end["B"] == pytest.approx(hatched, rel=0.005)
    assimilated = {0.02: 0.7376082, 0.035: 0.5 * D * (75 - 1.810648), 0.05: 1.801464}[D]
    lost = (0.03 + MODEL.population.death(end["A"])) * end["M"] + 9e-5 * end["E"] + D * end["R"]
    assert lost == pytest.approx(assimilated, rel=0.005)


@pytest.mark.parametrize(("food", "rate"), [(2.0, 0.03846335), (75.0, 0.07809690)])
def test_the_growth_rate_at_fixed_food_and_so_the_washout_rate(food, rate):
    rare = run(rate, rate, A=food, N=1e-9, A_0=food).outputs["N"]
    assert np.log(rare[-1] / rare[at(500)]) / 500 == pytest.approx(0, abs=0.005 * rate)


def balances(model, found, time):
    """Checks the exact balances. Returns how far the mass gained is from the assimilation."""
    animals, y = model.population, state_at(model, found, at(time), N="n", E="n_e")
    flows = jax.jit(lambda y: {k: vars(f) for k, f in animals.rates(y["A"], y, 0.02, 0).items()})(y)
    flows = jax.device_get(flows)
    dn, de, starved = flows["N"]["change"], flows["E"]["change"], flows["N"]["out_below"]
    N, E, M, R, H, B = (found.outputs[name][at(time)] for name in "NEMRHB")
    mu, x, egg = animals.death(y["A"]), y["N"].grid.centres, (R - M) / E if E else 0.09
    assert egg == pytest.approx(0.09, rel=1e-4)
    assert abs(dn.sum() - (H - (mu + 0.02) * N - starved)) < 1e-11
    assert de.sum() == pytest.approx(B - H - 0.021 * E, abs=1e-11)
    kept = dn @ x + egg * de.sum() + mu * M + 0.001 * egg * E + 0.02 * R
    assert abs(kept - (flows["N"]["size_gain"] + egg * B - x[0] * starved)) < 1e-11
    assert min(found.outputs[name].min() for name in ("A", "n", "n_e")) >= 0
    assimilated = animals.budget(x, y["A"])[0] @ y["N"].counts
    return abs(kept + 0.03 * starved - assimilated) / ((0.05 + mu) * R)


@pytest.mark.parametrize("time", [40, 520, 555])
def test_numbers_and_mass_balance(time):
    assert balances(MODEL, run(0.05), time) < 1e-3


@pytest.mark.long
def test_the_balances_of_animals_that_starve_to_death():
    starved = run(0.02, A=0.0, A_0=0.0)
    assert balances(MODEL, starved, 30) < 1e-3
    # By 50 h they are crowded into a few cells at the open end, so the gap is the grid's error.
    finer = debjax.model("rotifer", cells=400)
    found = jax.device_get(debjax.simulate(finer, TIMES[: at(50) + 1], parameters={"A_0": 0.0}))
    assert balances(finer, found, 50) < min(1e-3, balances(MODEL, starved, 50) / 4)


def test_without_animals_the_algae_relax():
    algae = run(0.02, A=10.0, N=0.0).outputs["A"]
    np.testing.assert_allclose(algae, 75 - 65 * np.exp(-0.02 * TIMES), rtol=1e-6)


def test_starving_animals_shrink_out_of_the_grid():
    number = run(0.02, A=0.0, A_0=0.0).outputs["N"]
    left = stats.beta.sf(0.03 * np.exp(0.03 * TIMES), 3, 3, loc=0.1, scale=0.2)
    np.testing.assert_allclose(number[:130], (5 * np.exp(-0.052 * TIMES) * left)[:130], rtol=0.01)
    assert number[at(60)] == pytest.approx(0.1478411, rel=0.005)


LUMPED = {"q": 1.0, "phi_m": 0.0, "mu_0": 0.0, "mu_s": 0.0}


def test_it_reduces_to_monod_herbert():
    found = run(0.02, N=100.0, **LUMPED).outputs
    np.testing.assert_allclose(found["A"][[10, 20]], [21.602617, 0.1873719], rtol=0.005)
    np.testing.assert_allclose(found["R"][[10, 20]], [40.600829, 43.472518], rtol=0.005)


@pytest.mark.long
def test_on_growing_algae_it_reduces_to_marr_pirt():
    def chain(y, t):
        growth, eaten = 0.1375 * y[0] / (4.3 + y[0]) * y[1], 0.4 * y[1] / (2 + y[1]) * y[2]
        return [
            0.02 * (80 - y[0]) - growth / 0.7,
            growth - 0.02 * y[1] - eaten,
            0.5 * eaten - 0.05 * y[2],
        ]

    times, model = np.linspace(0, 12, 7), debjax.model("rotifer", algae="growing")
    found = debjax.simulate(model, times, parameters=LUMPED).outputs
    expected = integrate.odeint(chain, [80, 5, 1], times, rtol=1e-10)
    np.testing.assert_allclose(np.transpose([found[k] for k in "SAR"]), expected, rtol=0.005)


def excesses(D, level):
    algae = run(D).outputs["A"][: at(500)]
    tops = [i for i in peaks(algae) if TIMES[i] > 50 and algae[i] > 1.02 * level]
    return algae[tops] / level - 1, TIMES[tops]


def test_claim_a_damped_oscillation_at_low_dilution():
    excess, times = excesses(0.02, A_LOW)
    np.testing.assert_allclose(excess, [0.734, 0.210, 0.079, 0.032], atol=0.005)
    np.testing.assert_allclose(times, [116.0, 171.7, 228.6, 285.8], atol=0.6)
    assert ((np.diff(times) >= 54) & (np.diff(times) <= 60)).all()


def test_claim_almost_none_at_high_dilution():
    excess, times = excesses(0.05, A_HIGH)
    assert excess == pytest.approx([0.141], abs=0.005)
    assert times == pytest.approx([164.7], abs=0.6)


def test_claim_algae_and_eggs_crash_and_come_back():
    algae, eggs = (run(0.05).outputs[name][at(500) :] for name in "AE")
    low, lost = algae.argmin(), eggs.argmin()
    assert algae[low] < 0.5 * A_LOW and algae[low:].max() > 1.5 * A_LOW
    assert eggs[lost] < 0.05 * E_LOW and eggs[lost:].max() > E_LOW
    found = algae[low], algae[low:].max(), eggs[lost], eggs[lost:].max()
    np.testing.assert_allclose(found, [0.5556, 2.0505, 0.939, 54.24], rtol=0.01)
    moments = np.array([low, low + algae[low:].argmax(), lost, lost + eggs[lost:].argmax()])
    np.testing.assert_allclose(500 + moments / 2, [517.3, 554.4, 523.3, 558.0], atol=0.6)


def test_claim_the_egg_peak_settles_lower_and_juveniles_pile_up():
    found = run(0.05).outputs
    assert found["egg_peak"][-1] / found["egg_peak"][at(500)] == pytest.approx(0.356, abs=0.003)
    young = found["juveniles"] / found["N"]
    shares = young[at(500)], young[at(500) : at(530)].max(), young[-1]
    np.testing.assert_allclose(shares, [0.34, 0.72, 0.40], atol=0.007)


def test_claim_the_relative_egg_peak_rises_with_dilution():
    low, high = (run(D, D).outputs for D in (0.02, 0.05))
    ratios = [found["egg_peak"][-1] / found["adult_peak"][-1] for found in (low, high)]
    assert ratios[1] / ratios[0] == pytest.approx(1.461, rel=0.01)


def test_claim_allocation_shapes_the_resurgence():
    found = []
    for alpha_h in (0.0005, 0.004, 0.006, 0.008):
        algae = run(0.05, alpha_h=alpha_h).outputs["A"][at(500) :]
        found.append(algae[algae.argmin() :].max() / algae[-1])
    np.testing.assert_allclose(found, [1.39, 1.53, 1.65, 1.72], atol=0.012)


def test_claim_monod_herbert_has_no_resurgence():
    times = np.linspace(0, 500, 10001)
    algae = np.asarray(debjax.simulate(debjax.model("monod-herbert"), times).outputs["A"])
    assert (algae.min(), times[algae.argmin()]) == pytest.approx((0.6690, 3.65), abs=1e-3)
    assert algae[algae.argmin() :].max() < 1.01 * 1.241379


@pytest.mark.long
def test_the_order_of_convergence():
    transients, steady = [], []
    for cells in (100, 200, 400, 800):
        found = run(0.05, cells=cells).outputs
        transients.append([found[name][[at(100), at(525), at(550)]] for name in "ANEM"])
        steady.append(run(0.05, 0.05, cells=cells).outputs["A"][-1] - A_HIGH)
    assert self_order(transients) > 1.9
    assert order(steady) > 1.8


@pytest.mark.parametrize(
    "accuracy", [{"floor": 1e-5}, pytest.param({"tolerance": 1e-8}, marks=pytest.mark.long)]
)
@pytest.mark.long
def test_the_gradient_over_1000_hours_also_at_three_times_the_rates(accuracy):
    """Differences also see the solver's own error change, which shows in the small elements."""
    values = defaults(MODEL, "D", "A_0")
    shift = {"D": debjax.Steps([(0, 0.05), (500, 0.02)])}
    check = gradient_checker(MODEL, TIMES[::50], "ANE", list(values), parameters=shift, **accuracy)
    check(values)
    rates = ("F_m", "rho", "alpha_h", "v_m", "u", "mu_e", "mu_0", "mu_s")
    check(values | {name: 3 * values[name] for name in rates})
