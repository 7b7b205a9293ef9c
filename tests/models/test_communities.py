"""The producer and consumer, the symbiosis and the closed communities, against reference values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import debjax
from debjax import Status
from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import conserved, find_conservation_laws
from debjax.dynamics.equilibria.steady import steady_state
from debjax.simulation.forcing import Forcing
from debjax.simulation.run import Run

PAIR = debjax.model("producer-consumer")
STRUCTURE_ONLY = debjax.model("producer-consumer", variant="structure-only")
SYMBIOSES = {
    law: debjax.model("symbiosis", growth=law) for law in ("two-reserve", "nitrogen-limited")
}
MIXOTROPH, THREE = debjax.model("mixotroph"), debjax.model("three-species-community")
seeds = st.integers(0, 2**31)


@eqx.filter_jit
def _look(model, x):
    flat = AutonomousSystem.of(model)
    outputs, changes = jax.jvp(flat.outputs, (x,), (flat.rates(x),))
    return flat.rates(x), jax.jacfwd(flat.rates)(x), outputs, changes


def look(model, x, **values):
    """The rates, their Jacobian, the outputs and the outputs' rates of change."""
    return jax.device_get(_look(model.with_parameters(values), np.array(x, float)))


@eqx.filter_jit
def _rest(model, initial, balances):
    flat = AutonomousSystem(Run(model, jnp.zeros(()), initial, Forcing({}), ()))
    rest = steady_state(flat, balances)
    return rest, flat.outputs(rest.x)


def rest(model, initial=None, balances=(), **values):
    initial = {name: np.array(value, float) for name, value in (initial or {}).items()}
    return jax.device_get(_rest(model.with_parameters(values), initial, balances))


def states(model, run, row=-1):
    return [run.outputs[name][row] for name in model.states()]


@pytest.mark.parametrize(
    ("N", "point", "growing"),
    [
        (5, (1.29947849, 15.5401239), 0),
        (5, (6.44324407, 12.7638805), 1),
        (7, (1.05571887, 17.3320999), 2),
        (7, (14.0897309, 14.675788), 1),
    ],
)
def test_the_pairs_equilibria(N, point, growing):
    rates, jacobian, *_ = look(PAIR, point, N=N)
    assert np.linalg.solve(jacobian, rates) / point == pytest.approx([0, 0], abs=1e-7)
    assert (np.linalg.eigvals(jacobian).real > 0).sum() == growing


def test_the_saddle_at_the_homoclinic_point():
    found = np.linalg.eigvals(look(PAIR, (16.8789689, 15.6292828), N=7.79577506)[1])
    assert sorted(found) == pytest.approx([-0.138157905, 0.0132663878], rel=1e-6)


@pytest.mark.parametrize("N", [0.1, 0.2, 7, 100])
def test_a_rare_consumer_invades_only_without_the_reserve(N):
    for model, invades in ((PAIR, False), (STRUCTURE_ONLY, N > 0.154411765)):
        rates, jacobian, outputs, _ = look(model, (N / 0.15, 0), N=N)
        assert rates == pytest.approx([0, 0], abs=1e-12)
        assert np.diag(jacobian) == pytest.approx([-0.25, outputs["r_C"] - 0.005])
        assert (jacobian[1, 1] > 0) == invades


@given(st.floats(0.01, 0.99), st.sampled_from([PAIR, STRUCTURE_ONLY]))
def test_an_empty_reserve_fills(share, model):
    assert look(model, (7 * share / 0.15, 7 * (1 - share) / 0.25))[3]["m_N"] >= 0


def test_a_rich_reserve_gives_the_structure_only_variant():
    assert look(PAIR, (2, 15), y_CN=1e6)[0] == pytest.approx(look(STRUCTURE_ONLY, (2, 15))[0])


def test_the_pairs_courses():
    times = np.array([100.0, 20000.0])
    assert states(PAIR, debjax.simulate(PAIR, times), 0) == pytest.approx(
        [0.238008528, 18.4345178], rel=1e-6
    )
    lost = debjax.simulate(PAIR, times, parameters={"N": 7.825})
    assert states(PAIR, lost) == pytest.approx([52.1666667, 0], rel=1e-7, abs=1e-9)
    assert debjax.simulate(PAIR, times, parameters={"N": 3}).status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("model", "N", "period", "extremes"),
    [
        (PAIR, 7, 212.790137, [0.144865284, 6.96402224, 13.0683189, 21.3083884]),
        (PAIR, 7.775, 479.407924, [0.0416440269, 16.5181094, 11.5579192, 23.4080551]),
        (STRUCTURE_ONLY, 7, 193.481244, [0.0186001889, 8.72821366, 10.7927839, 24.4533222]),
    ],
)
@pytest.mark.long
def test_the_pairs_cycles(model, N, period, extremes):
    times = 12000 + np.linspace(0, period, 40001)
    run = debjax.simulate(model, times, parameters={"N": N}, tolerance=1e-10)
    P, C = run.outputs["P"], run.outputs["C"]
    assert [P.min(), P.max(), C.min(), C.max()] == pytest.approx(extremes, rel=1e-6)
    drift = np.hypot(P[-1] - P[0], C[-1] - C[0]) / np.hypot(P[1] - P[0], C[1] - C[0])
    assert drift / len(times) < 1e-6


@pytest.mark.parametrize(
    ("law", "steady", "after_50", "ratios"),
    [
        (
            "two-reserve",
            [
                3.97817435,
                0.00818357932,
                572.44254,
                90.8252998,
                0.0252236163,
                11.9244982,
                26.6717354,
                0.466666667,
            ],
            [
                4.19060954,
                0.00852854712,
                401.520867,
                86.5390373,
                0.0264123761,
                11.1771013,
                25.4445501,
                0.496639251,
            ],
            [3.46709777, 3.47097241, 3.40504844, 3.40783167],
        ),
        (
            "nitrogen-limited",
            [
                3.97815923,
                0.00818139525,
                572.508666,
                90.835771,
                0.0252088794,
                11.9244967,
                26.6718466,
                0.466666667,
            ],
            [
                4.19058415,
                0.00852551412,
                401.638625,
                86.553094,
                0.0263913909,
                11.177759,
                25.4447143,
                0.496638927,
            ],
            [3.46746707, 3.47134211, 3.40542682, 3.40821035],
        ),
    ],
)
def test_the_symbiosis(law, steady, after_50, ratios):
    model = SYMBIOSES[law]
    assert states(model, debjax.simulate(model, [50])) == pytest.approx(after_50, rel=1e-6)
    found, outputs = rest(model)
    assert found.x == pytest.approx(steady, rel=1e-7)
    assert (found.decay, outputs["T"], outputs["r_H"]) == pytest.approx((0.05, 20.001, 0.05))
    assert outputs["r_A"] == pytest.approx(0.05 + outputs["j_V"] / outputs["ratio"])

    ends = [rest(model, X_r=X_r, N_r=N_r)[1] for X_r in (75, 100) for N_r in (1e-4, 0.01)]
    assert [end["ratio"] for end in ends] == pytest.approx(ratios, rel=1e-7)
    assert {round(float(end["ratio"]), 2) for end in ends} == {3.41, 3.47}
    if law == "two-reserve":
        wanted = [19.5347133, 19.5353578, 26.6716566, 26.6725237]
        assert [end["V_H"] for end in ends] == pytest.approx(wanted, rel=1e-7)


def autotroph(m_N, m_C, law="two-reserve", **values):
    return look(SYMBIOSES[law], [10, 0.01, 100, 50, m_N, m_C, 15, 0.4], **values)


def test_the_autotrophs_growth():
    assert autotroph(0.05, 1)[2]["r_A"] == pytest.approx(0.0778705478, rel=1e-7)
    assert autotroph(0.5, 0.5)[2]["r_A"] == pytest.approx(0.0698139762, rel=1e-7)
    assert autotroph(0.05, 1e7)[2]["r_A"] == pytest.approx((0.05 * 0.3 - 0.001) / 0.15)
    assimilated = np.array([0.1 * 0.01 / 0.11, 1])
    plain = assimilated - 0.3 * np.array([0.05, 1])
    assert autotroph(0.05, 1, kappa_N=0, kappa_C=0)[0][4:6] == pytest.approx(plain)
    own = np.array([0.014 / 0.15, 0.29 / 2.5])
    rejected = np.array([0.15, 2.5]) * (own - 0.0778705478)
    assert autotroph(0.05, 1)[0][4:6] == pytest.approx(plain + [0.7, 0.9] * rejected)


def scrambled(model, seed):
    """The model at other parameters, and a state."""
    rng = np.random.default_rng(seed)
    values = {
        k: min(float(p.value) * np.exp(rng.normal(0, 0.5)), p.domain.upper)
        for k, p in model.parameters().items()
    }
    return values, np.exp(rng.normal(0, 2, len(model.states())))


@given(st.sampled_from(list(SYMBIOSES.values())), seeds)
def test_the_symbiosis_keeps_its_nitrogen(model, seed):
    values, x = scrambled(model, seed)
    _, _, outputs, changes = look(model, x, **values)
    wanted = values["h"] * (values["N_r"] + values["n_NX"] * values["X_r"] - outputs["T"])
    assert changes["T"] == pytest.approx(wanted, abs=1e-11 * (1 + outputs["T"]))


@given(st.sampled_from([MIXOTROPH, THREE]), seeds)
def test_a_closed_community_keeps_its_carbon_and_nitrogen(model, seed):
    values, x = scrambled(model, seed)
    _, _, outputs, changes = look(model, x, **values)
    for total in ("C_T", "N_T"):
        assert changes[total] == pytest.approx(0, abs=1e-11 * outputs[total])


@given(st.sampled_from([MIXOTROPH, THREE, SYMBIOSES["two-reserve"]]), seeds)
def test_a_state_at_zero_never_falls(model, seed):
    x = scrambled(model, seed)[1]
    empty = np.random.default_rng(seed).uniform(size=len(x)) < 0.35
    rates, jacobian, *_ = look(model, np.where(empty, 0.0, x))
    assert (rates[empty] >= -1e-12 * np.abs(rates).max()).all()
    assert np.isfinite(jacobian).all()


def closed(model, C_T, N_T, **initial):
    """The steady state for these totals, from the usual living start."""
    start = {k: float(s.initial) for k, s in model.states().items()} | initial
    totals = look(model, list(start.values()))[2]
    start["C"], start["N"] = start["C"] + C_T - totals["C_T"], start["N"] + N_T - totals["N_T"]
    if type(model) not in BALANCES:
        BALANCES[type(model)] = conserved(find_conservation_laws(AutonomousSystem.of(model)))
    return rest(model, start, BALANCES[type(model)])


BALANCES = {}


def slowest(model, x):
    found = np.linalg.eigvals(look(model, x)[1])
    return np.sort(found[np.argsort(np.abs(found))[2:]].real)[-1]


@pytest.mark.parametrize(
    ("totals", "wanted", "decay"),
    [
        (
            (1200, 150),
            [167.278832, 0.00258451113, 156.332796, 58.1176032, 409.135384, 1],
            -0.06268616,
        ),
        ((600, 150), [1.16976501, 65.0831954, 156.24349, 58.088876, 192.248935, 1], -0.04987825),
        ((300, 150), [1.1697641, 110.083195, 156.24349, 58.088876, 42.248935, 1], -0.01495913),
        (
            (1200, 75),
            [667.278825, 0.00258418073, 156.332819, 58.1176105, 159.135373, 1],
            -0.04080016,
        ),
    ],
)
def test_the_mixotrophs_steady_states(totals, wanted, decay):
    found, outputs = closed(MIXOTROPH, *totals)
    assert found.x == pytest.approx(wanted, rel=1e-7)
    assert slowest(MIXOTROPH, found.x) == pytest.approx(decay, rel=1e-6)
    fluxes = [outputs[name] for name in ("r", "d", "j_A", "j_V", "j_E")]
    assert fluxes == pytest.approx([0.18, 0.18, 0.483, 0.045, 0.072])


@pytest.mark.parametrize(("scarce", "wanted"), [("C_T", 215.50213), ("N_T", 27.2593884)])
def test_where_the_mixotroph_just_persists(scarce, wanted):
    def misses(logs):
        outputs = look(MIXOTROPH, [*np.exp(logs), 0, 1])[2]
        other = outputs["N_T"] / 150 if scarce == "C_T" else outputs["C_T"] / 1200
        return [outputs["j_A"] - 0.483, outputs["j_V"] - 0.045, outputs["j_E"] - 0.072, other - 1]

    guess = [1.17, 120, 156, 58] if scarce == "C_T" else [985, 0.0026, 156, 58]
    edge = np.exp(optimize.fsolve(misses, np.log(guess), xtol=1e-12))
    assert look(MIXOTROPH, [*edge, 0, 1])[2][scarce] == pytest.approx(wanted, rel=1e-6)


def test_the_mixotrophs_courses():
    wanted = [742.272581, 72.9774243, 105.688181, 207.258655, 39.5408998, 2.66153993]
    assert states(MIXOTROPH, debjax.simulate(MIXOTROPH, [20])) == pytest.approx(wanted, rel=1e-6)
    assert debjax.simulate(MIXOTROPH, [1000], parameters={"L": 0}).outputs["V"] < 1e-20


@pytest.mark.parametrize(
    ("totals", "wanted", "decay"),
    [
        (
            (1200, 150),
            [
                9.70310095,
                30.4634763,
                4.89089511,
                0.26911167,
                839.952321,
                0.0773195876,
                41.0304522,
                3.06525509,
                1.30620429,
                47.8172877,
                0.251564013,
            ],
            -0.265691,
        ),
        (
            (600, 150),
            [
                0.504728158,
                95.5027323,
                1.47945131,
                0.0518559024,
                258.337717,
                0.0773195876,
                114.076318,
                0.893606753,
                0.18616987,
                76.2456459,
                0.0806967776,
            ],
            -0.06877062,
        ),
        (
            (1200, 75),
            [
                7.26464384,
                0.215175461,
                2.42344158,
                0.0961930901,
                438.15619,
                0.0773195876,
                90.3541912,
                5.74677942,
                0.34894443,
                68.1974319,
                0.1298532,
            ],
            -0.1364807,
        ),
        (
            (1200, 40),
            [
                1.28999703,
                0.0482318921,
                0.868309369,
                0.0261707708,
                131.455936,
                0.0773195876,
                135.706647,
                6.0816126,
                0.0895181472,
                79.2409275,
                0.0477585704,
            ],
            -0.0488596,
        ),
    ],
)
@pytest.mark.long
def test_the_three_species_steady_states(totals, wanted, decay):
    found = closed(THREE, *totals)[0]
    assert found.x == pytest.approx(wanted, rel=1e-7)
    assert slowest(THREE, found.x) == pytest.approx(decay, rel=2e-6)


@pytest.mark.parametrize("totals", [(317.738329, 150), (1200, 22.0497854)])
@pytest.mark.long
def test_where_a_rare_consumer_just_invades(totals):
    assert closed(THREE, *totals, V_C=0)[1]["r_C"] == pytest.approx(0.06, rel=1e-6)


@pytest.mark.long
def test_the_three_species_courses():
    wanted = [
        0.449232555,
        45.947889,
        1.79234416,
        0.0769690897,
        287.090359,
        0.209327402,
        345.088703,
        0.836273969,
        0.159418058,
        147.43162,
        0.0974880594,
    ]
    start = {"V_D": 5.0}
    assert states(THREE, debjax.simulate(THREE, [20], initial=start)) == pytest.approx(
        wanted, rel=1e-6
    )
    alone = debjax.simulate(THREE, [3000], initial={"V_D": 0.0}).outputs
    assert alone["V_C"] + alone["V_P"] < 1e-3 < 300 < alone["D_V"]
    for reserves, growth in (((1, 0.2), 0.824816323), ((0.5, 0.005), -0.0212765957)):
        assert look(THREE, [*[1] * 7, *reserves, 1, 1])[2]["r_P"] == pytest.approx(growth, rel=1e-7)


@pytest.mark.long
def test_how_the_communities_answer_their_totals():
    def along(model, totals):
        rows = np.array([closed(model, *pair)[0].x for pair in totals])
        return dict(zip(model.states(), rows.T, strict=True))

    carbon, nitrogen = np.linspace(400, 1200, 9), np.linspace(30, 150, 5)
    mixotroph = debjax.model("mixotroph")
    by_carbon = along(mixotroph, [(total, 150) for total in carbon])
    np.testing.assert_allclose(np.diff(by_carbon["N"][:7]) / 100, -0.15, rtol=1e-3)
    np.testing.assert_allclose(by_carbon["N"][7:], 0.0026, rtol=0.01)
    by_nitrogen = along(mixotroph, [(1200, total) for total in nitrogen])
    np.testing.assert_allclose(by_nitrogen["C"][[0, -1]], [967, 167], atol=0.5)
    np.testing.assert_allclose(by_nitrogen["D_V"] + by_nitrogen["D_E"], 214, atol=1)
    np.testing.assert_allclose(by_nitrogen["m"], 1)

    slopes = np.diff(along(THREE, [(total, 150) for total in carbon])["N"]) / 100
    assert ((slopes > -0.1145) & (slopes < -0.1005)).all()
    y = along(THREE, [(1200, total) for total in nitrogen])
    producers, consumers = y["V_P"] * (1 + y["m_PC"] + y["m_PN"]), y["V_C"] * (1 + y["m_C"])
    np.testing.assert_allclose(producers[[0, -1]], [1069, 220], atol=1)
    np.testing.assert_allclose(consumers[[0, -1]], [55, 905], atol=1)
    assert (y["D_V"] + y["D_E"]).max() < 0.005 * 1200
    assert y["C"].max() < 0.013 * 1200
