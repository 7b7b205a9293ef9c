"""Element balances, and the microbes that are built on them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import debjax
from debjax import Heterotroph, InputError, Macrochemistry, Methanotroph
from debjax.models.stoichiometry.compounds import composition

MINERALS = {"C": "CO2", "H": "H2O", "O": "O2", "N": "NH3"}
INDICES = ["n_HE", "n_OE", "n_NE", "n_HV", "n_OV", "n_NV"]


def test_the_methanotrophs_coefficients():
    found = Methanotroph().chemistry().coefficients
    wanted = {
        "catabolic assimilation": {"X": -1, "C": 1, "H": 2, "O": -2, "N": 0},
        "anabolic assimilation": {"X": -1, "E": 1, "H": 1.55, "O": -0.925, "N": -0.3},
        "maintenance": {"E": -1, "C": 1, "H": 0.45, "O": -1.075, "N": 0.3},
        "anabolic growth": {"E": -1, "V": 1, "H": -0.3, "O": 0.05, "N": 0.2},
    }
    for name, row in wanted.items():
        assert found[name] == pytest.approx(row, abs=1e-12)


def test_balanced_growth():
    table = np.array(
        [
            [0, 0.00625, -0.015625, 0.015625, 0.03125, -0.03125, 0, 0],
            [
                0.1,
                0.0723684211,
                -0.180921053,
                0.0736842105,
                0.283585526,
                -0.2415625,
                -0.0121710526,
                0.00723684211,
            ],
            [
                0.3,
                0.227941176,
                -0.569852941,
                0.201470588,
                0.883933824,
                -0.728694853,
                -0.0505147059,
                0.0683823529,
            ],
            [0.5, 0.425, -1.0625, 0.35, 1.654375, -1.3340625, -0.11375, 0.2125],
            [
                0.641891892,
                0.6,
                -1.5,
                0.472972973,
                2.34527027,
                -1.86385135,
                -0.17972973,
                0.385135135,
            ],
        ]
    )
    model = Methanotroph()
    found = eqx.filter_jit(Methanotroph.balanced_growth)(model, np.append(table[:, 0], 0.65))
    for name, column in zip(["r", "m_E", *(f"j_{k}" for k in "XCHONE")], table.T, strict=True):
        assert found[name][:-1] == pytest.approx(column, rel=1e-7, abs=1e-14), name
    assert np.isnan(found["j_O"][-1])
    assert model.derived()["r_max"].value == pytest.approx(0.641891892, rel=1e-7)
    ratios = np.array([found[f"j_{k}"] / found["j_O"] for k in "XNC"])
    assert ratios[:, 0] == pytest.approx([0.5, 0, -0.5], abs=1e-12)
    assert ratios[:, 4] == pytest.approx([0.804785209, 0.0964292188, -0.253761102], rel=1e-7)
    assert found["RQ"][4] == pytest.approx(0.253761102, rel=1e-7)
    assert found["Y"][4] == pytest.approx((0.641891892 + 0.385135135) / 1.5, rel=1e-7)
    assert found["n_NW"][4] == pytest.approx((0.1 + 0.6 * 0.3) / 1.6, rel=1e-7)
    assert found["q_O2"][4] == pytest.approx(1.86385135 / 1.6, rel=1e-7)


@eqx.filter_jit
def look(model, y):
    y = jax.tree.map(jnp.asarray, y)
    return {k: o.value for k, o in model.outputs(0.0, y).items()}, model.rates(0.0, y)


def test_fluxes_out_of_balance():
    y = {"X": 2.0, "C": 0.0, "O": 5.0, "N": 0.5, "V": 1.0, "m_E": 0.1}
    found = look(Methanotroph(K_X=1, K_O=1, K_N=1), jax.tree.map(np.array, y))[0]
    wanted = [
        -0.482523325,
        0.143726887,
        0.770921587,
        -0.593896035,
        -0.0738611537,
        0.199907549,
        0.138888889,
    ]
    assert [found[f"j_{k}"] for k in "XCHONEV"] == pytest.approx(wanted, rel=1e-7)


MICROBES = [(Methanotroph(), [1, 4, 0, 0]), (Heterotroph(substrate="C2H5O2N"), [1, 2.5, 1, 0.5])]


@given(st.sampled_from(MICROBES), st.integers(0, 2**31))
def test_every_element_balances_for_any_composition_and_state(microbe, seed):
    (model, substrate), rng = microbe, np.random.default_rng(seed)
    n = dict(zip(INDICES, rng.uniform(0, 2, 6), strict=True))
    model = model.with_parameters(n | {"y_EX": rng.uniform(0.1, 1), "y_VE": rng.uniform(0.1, 1)})
    y = {name: np.exp(rng.normal(-2, 2, ())) for name in model.states()}
    found, rates = jax.tree.map(float, look(model, jax.tree.map(np.array, y)))
    minerals = [[1, 0, 2, 0], [0, 2, 1, 0], [0, 0, 2, 0], [0, 3, 0, 1]]
    organic = [[1, *(n[f"n_{e}{k}"] for e in "HON")] for k in "EV"]
    fluxes = np.array([found[f"j_{k}"] for k in "XCHONEV"])
    assert fluxes @ np.array([substrate, *minerals, *organic]) == pytest.approx(0, abs=1e-11)
    assert found["j_V"] == pytest.approx(found["r"])
    assert found["j_E"] == pytest.approx(rates["m_E"] + found["r"] * y["m_E"], abs=1e-12)


def test_the_methanotrophs_chemostat_settles_at_balanced_growth():
    model = Methanotroph(D=0.3, N_r=20)
    last = {k: v[0] for k, v in debjax.simulate(model, [400]).outputs.items()}
    assert [last[k] for k in ("r", "m_E", "j_O")] == pytest.approx([0.3, 0.227941176, -0.728694853])
    carbon_in = 20 * (0.3 - last["X"] + 0.01 - last["C"])
    assert carbon_in == pytest.approx(0.3 * (last["X"] + last["C"] + last["W"]))


def growth_on_glucose(hydrogen, yield_):
    biomass = {"C": 1, "H": hydrogen, "O": 0.5, "N": 0.2}
    row = {"S": -1, "W": "?", "C": "?", "H": "?", "O": -yield_, "N": "?"}
    return Macrochemistry({"S": "CH2O", "W": biomass, **MINERALS}, {"growth": row})


def test_coefficients_are_differentiable_in_the_composition():
    # The degrees of reduction balance: 4 - 4 O2 = W (4 + H - 2 * 0.5 - 3 * 0.2).
    value, slopes = jax.jit(
        jax.value_and_grad(lambda *x: growth_on_glucose(*x).coefficients["growth"]["W"], (0, 1))
    )(1.8, 0.4)
    assert (value, *slopes) == pytest.approx((2.4 / 4.2, -2.4 / 4.2**2, -4 / 4.2))


def test_charge_is_balanced_too():
    compounds = {"NH4": "NH4+", "NO3": "NO3-", "O2": "O2", "water": "H2O", "acid": "H+"}
    row = {"NH4": -1, "NO3": "?", "O2": "?", "water": "?", "acid": "?"}
    found = Macrochemistry(compounds, {"nitrification": row}).coefficients["nitrification"]
    assert found == pytest.approx({"NH4": -1, "NO3": 1, "O2": -2, "water": 1, "acid": 2})


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (
            {"S": -1, "W": "?", **dict.fromkeys("CHON", "?")},
            "under-determined.* W, C, H, O, N open",
        ),
        ({"S": -1, "W": 0.5, **dict.fromkeys("CHO", "?")}, "over-determined: N does not"),
        ({"S": -1, "C": 1, "H": 1, "O": -2}, "over-determined: O does not"),
        ({"S": -1, "C": jnp.asarray(1.0), "H": "?", "O": "?"}, "over-determined: C does not"),
        ({"S": "?", "C": "?"}, "no known coefficient"),
        ({"S": -1, "CO2": "?"}, 'no compound "CO2"'),
        ({"S": -1, "C": "x"}, "give C a number"),
    ],
)
def test_a_set_that_cannot_be_solved_names_the_element_or_coefficient(row, words):
    with pytest.raises(InputError, match=f'"growth".*{words}'):
        Macrochemistry({"S": "CH2O", "W": "CH1.8O0.5N0.2", **MINERALS}, {"growth": row})


@pytest.mark.parametrize("formula", ["", "ch4", "C02", "CH4)", "(CH4", "Xx2", "CH1,8", "2H2O"])
def test_a_slip_in_a_formula_is_refused(formula):
    with pytest.raises(InputError, match=r"formula|element|letter O"):
        composition(formula)
