"""Synthesizing units, growth from several reserves, and chains that use them."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

import debjax
from debjax import Chain, Chemostat, InputError, Monod, complementary, substitutable
from debjax.models.catalogue import identify
from debjax.models.stoichiometry.reserves import Reserve, joint_growth

_unit = jax.jit(lambda arrivals: complementary(list(arrivals)))
decades = st.floats(-6, 6).map(lambda power: 10**power)


def unit(arrivals):
    return float(_unit(arrivals))


@pytest.mark.parametrize(
    ("arrivals", "share"),
    [((1, 1), 0.4), ((2, 0.5), 0.322580645), ((1, 1, 1), 0.352941176), ((2, 5, 0.5), 0.321682217)],
)
def test_reference_rates(arrivals, share):
    assert complementary(arrivals, 3.0) == pytest.approx(3 * share, rel=1e-8)


@given(decades, decades, decades)
def test_two_substrates_are_symmetric_homogeneous_and_bounded(a, b, factor):
    rate = unit(np.array([a, b]))
    assert unit(np.array([b, a])) == pytest.approx(rate, rel=1e-14)
    assert unit(factor * np.array([a, b])) == pytest.approx(factor * rate, rel=1e-13)
    assert 2 / 3 - 1e-14 <= rate / min(a, b) <= 1 + 1e-14


@pytest.mark.parametrize("count", [3, 6, 7, 15])
def test_the_rate_is_one_over_the_mean_wait_for_the_last_substrate(count):
    arrivals = np.exp(np.random.default_rng(count).normal(0, 1, count))
    wait = integrate.quad(lambda t: 1 - np.prod(1 - np.exp(-arrivals * t)), 0, np.inf, epsrel=1e-12)
    assert unit(arrivals) == pytest.approx(1 / wait[0], rel=1e-10)
    assert unit(np.append(arrivals[:-1], np.inf)) == pytest.approx(unit(arrivals[:-1]), rel=1e-12)


def test_with_all_but_one_abundant_it_is_monods_curve():
    assert complementary([0.5, np.inf, 1e15], 2.0) == pytest.approx(2 * 0.5 / 1.5)


@pytest.mark.parametrize("count", [2, 3, 7])
def test_absent_substrates_leave_values_and_slopes_finite(count):
    both = jax.jit(jax.value_and_grad(lambda x: complementary(list(x), 1.0)))
    for first in itertools.product([0.0, 1e-148, 2.0], repeat=2):
        rate, slopes = both(np.array([*first, *[1.0] * (count - 2)]))
        assert np.isfinite(slopes).all()
        assert (rate == 0) == (0.0 in first)
    assert both(np.array([0.0, *[1.0] * (count - 1)]))[1] == pytest.approx(np.eye(count)[0])


def test_substitutable_substrates():
    a, b = 2.0, 0.5
    rate, parts = jax.tree.map(float, substitutable([a, b], [3.0, 1.0]))
    alpha = a / (a + b)
    assert rate == pytest.approx((alpha * 3 + (1 - alpha)) / (1 + 1 / (a + b)))
    assert parts == pytest.approx([alpha * rate, (1 - alpha) * rate])
    slopes = jax.jacobian(lambda x: substitutable(list(x), [3.0, 1.0]))(jnp.zeros(2))
    assert slopes[0] == pytest.approx([3, 1])
    assert np.isfinite(slopes[1]).all()


growth = jax.jit(lambda m: joint_growth([Reserve(one, 0.3, 0.002, 0.5) for one in m]))


@given(decades, decades, decades)
def test_joint_growth_is_the_root_that_scipy_finds(a, b, c):
    m = np.array([a, b, c])
    slowest = ((0.3 * m - 0.002) / (m + 0.5)).min()

    def excess(r):
        return r - unit((m * (0.3 - r) - 0.002) / 0.5)

    wanted = slowest
    if slowest > 0 and excess(slowest) > 0:
        wanted = optimize.brentq(excess, 0, slowest, xtol=1e-300, rtol=1e-15)
    assert growth(m) == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("m", [(0.05, 1.0), (0.5, 0.5), (0.001, 2.0)])
def test_joint_growth_is_differentiated_implicitly(m):
    m, steps = np.array(m), 1e-7 * np.eye(2)
    differences = [(growth(m + step) - growth(m - step)) / 2e-7 for step in steps]
    assert jax.grad(growth)(m) == pytest.approx(np.array(differences), rel=1e-5, abs=1e-9)


def rates(model, **y):
    found = eqx.filter_jit(lambda: model.rates(0.0, jax.tree.map(jnp.asarray, y)))()
    return jax.tree.map(float, found)


def test_a_level_takes_complementary_substrates_in_proportion():
    level = Monod(mu_m=0.5, y_m=0.4, k=8, law=debjax.Complementary([0, "b"], k=2, c=0.1))
    chain = Chain([level], Chemostat(D=0.1, x_r=100), feeds={"b": 5})
    found = rates(chain, x0=16.0, x0_b=1.0, x1=3.0)
    made = 0.5 * 0.322580645 * 3
    assert found["x1"] == pytest.approx(made - 0.3)
    assert found["x0"] == pytest.approx(8.4 - made / 0.4)
    assert found["x0_b"] == pytest.approx(0.4 - 0.1 * made / 0.4)
    assert identify(chain)["response"] == ["complementary"]


def test_a_level_takes_substitutable_substrates_by_their_arrivals():
    chain = debjax.model("monod", levels=1, response="substitutable", vessel="batch")
    chain = chain.with_parameters({"k_b1": 2, "w_b1": 0.5, "c_b1": 3})
    found = rates(chain, x0=16.0, x0_b=1.0, x1=1.0)
    made = 0.5 * (0.8 + 0.2 * 0.5) / (1 + 1 / 2.5)
    assert [found[k] for k in ("x1", "x0", "x0_b")] == pytest.approx(
        [made, -0.8 * made / 0.4, -3 * 0.2 * made / 0.4]
    )


@given(st.integers(0, 2**31))
@pytest.mark.long
def test_a_level_with_several_reserves_conserves_each_nutrient(seed):
    rng, model = np.random.default_rng(seed), RESERVES
    values = {k: rng.uniform(0.05, 1) for k in model.parameters()}
    y = {k: np.array(np.exp(rng.normal(-1, 2))) for k in model.states()}
    totals, changes = jax.tree.map(float, nutrient_budget(model.with_parameters(values), y))
    for end, total in totals.items():
        wanted = values["D"] * (values[f"x_r{end}"] - total)
        assert changes[end] == pytest.approx(wanted, abs=1e-10 * (1 + total))


RESERVES = debjax.model("multi-reserve", nutrients=3)


@eqx.filter_jit
def nutrient_budget(model, y):
    def totals(y):
        q = {name: output.value for name, output in model.outputs(0.0, y).items()}
        return {e: y[f"x0{e}"] + y[f"z{e}1"] + q[f"q{e}1"] * y["x1"] for e in ("", "_b", "_c")}

    y = jax.tree.map(jnp.asarray, y)
    return jax.jvp(totals, (y,), (dict(model.rates(0.0, y)),))


def test_one_reserve_that_rejects_nothing_is_debf():
    ours = Chain([debjax.MultiReserve([0], k=8, j_Am=1.25, k_E=2, k_M=0.02, y_EV=2.5, reuse=0)])
    theirs = Chain([debjax.DEBf(mu_m=0.5, y_m=0.4, k=8, m=0.02, g=4)])
    a, b = rates(ours, x0=3.0, x1=7.0, m1=0.25, z1=0.0), rates(theirs, x0=3.0, x1=7.0, e1=0.4)
    assert [a["x0"], a["x1"], a["m1"] / 0.625] == pytest.approx([b["x0"], b["x1"], b["e1"]])


def test_the_competitor_with_the_lower_break_even_wins():
    for dilution, winner, loser in ((0.06, 2, 1), (0.27, 1, 2)):
        model = debjax.model("competition").with_parameters({"D": dilution})
        last = {k: float(v[0]) for k, v in debjax.simulate(model, [3000]).outputs.items()}
        assert last["R_star1"] == pytest.approx(8 * dilution / (0.5 - dilution))
        assert last["R_star2"] == pytest.approx(2 * dilution / (0.3 - dilution))
        assert last[f"R_star{winner}"] < last[f"R_star{loser}"]
        assert last["x0"] == pytest.approx(last[f"R_star{winner}"], rel=1e-6)
        assert last[f"x{loser}"] < 1e-6 < 30 < last[f"x{winner}"]


def test_break_even_allows_for_reserves_and_maintenance():
    level = debjax.DEBf(mu_m=0.2, y_m=0.6, k=9, m=0.05, g=1)
    assert eqx.filter_jit(level.break_even)(0.06) == pytest.approx(33)
    assert eqx.filter_jit(level.break_even)(0.08) == np.inf


def test_a_predator_eats_the_species_of_a_level_alike():
    prey, predator = Monod(mu_m=0.5, y_m=0.4, k=8), Monod(mu_m=0.2, y_m=0.6, k=9)
    split = rates(Chain([[prey, prey], predator]), x0=5.0, x1=3.0, x2=1.0, x3=2.0)
    whole = rates(Chain([prey, predator]), x0=5.0, x1=4.0, x2=2.0)
    wanted = [whole["x0"], 0.75 * whole["x1"], 0.25 * whole["x1"], whole["x2"]]
    assert [split[f"x{i}"] for i in range(4)] == pytest.approx(wanted)
    assert identify(Chain([[prey, prey], predator]))["kinetics"] == [["monod", "monod"], "monod"]


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("monod", {"response": "complementary"}, "level 2 has one prey"),
        ("monod", {"diets": [[0, "B12"], [1]]}, "a diet lists"),
        ("competition", {"species": 1}, "species must be"),
        ("competition", {"kinetics": ["monod"] * 3}, "a list of 2"),
        ("multi-reserve", {"nutrients": 0}, "nutrients must be"),
    ],
)
def test_bad_options_are_refused(name, options, words):
    with pytest.raises(InputError, match=words):
        debjax.model(name, **options)
