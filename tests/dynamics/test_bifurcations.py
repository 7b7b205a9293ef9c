"""The built-in models' equilibria, cycles and special points, from a name and a range alone."""

import numpy as np
import pytest

import debjax
from tests.helpers.chain_boundaries import BY_DILUTION, BY_FEED, COEXISTENCE
from tests.models.test_chains import CASES

long = pytest.mark.long


def places(result, kind, name):
    return [one["at"][name] for one in result.summary["points"] if one["kind"] == kind]


def only(result, kind):
    (found,) = (one for one in result.summary["points"] if one["kind"] == kind)
    return found


def cases(table, *quick):
    return [pytest.param(*key, marks=() if key in quick else long) for key in table]


@pytest.mark.parametrize(("case", "D"), cases(BY_FEED, ("DEBf", 0.06)))
def test_the_chains_boundaries_in_the_feed(case, D):
    (name, values), (prey, predator, hopf, omega) = CASES[case], BY_FEED[case, D]
    result = debjax.bifurcate(name, {"x_r": (0, 600)}, parameters={**values, "D": D})
    assert [one["kind"] for one in result.summary["points"]] == [*["transcritical"] * 2, "hopf"]
    assert places(result, "transcritical", "x_r") == pytest.approx([prey, predator], rel=1e-7)
    assert only(result, "hopf")["at"]["x_r"] == pytest.approx(hopf, rel=1e-7)
    assert only(result, "hopf")["frequency"] == pytest.approx(omega, rel=1e-7)
    assert only(result, "hopf")["lyapunov"] < 0
    assert not result.warnings


@pytest.mark.parametrize(("case", "x_r"), cases(BY_DILUTION, ("MP", 300)))
def test_the_chains_boundaries_in_the_dilution_rate(case, x_r):
    (name, values), (prey, predator, hopfs) = CASES[case], BY_DILUTION[case, x_r]
    result = debjax.bifurcate(name, {"D": (0.003, 0.6)}, parameters={**values, "x_r": x_r})
    assert places(result, "transcritical", "D") == pytest.approx([predator, prey], rel=1e-7)
    assert places(result, "hopf", "D") == pytest.approx(hopfs, rel=1e-7)
    assert len(result.summary["points"]) == 2 + len(hopfs)
    assert len(result.summary["cycle_branches"]) == bool(hopfs)
    assert not result.warnings


@pytest.mark.parametrize(
    "case", [pytest.param(k, marks=() if k == "MP" else long) for k in COEXISTENCE]
)
def test_the_chains_equilibria(case):
    (name, values), (*states, leading) = CASES[case], COEXISTENCE[case]
    found = debjax.steady(name, parameters=values).summary["equilibria"]
    assert [one["present"] for one in found] == [[], ["x1"], ["x1", "x2"]]
    assert [found[-1]["outputs"][k] for k in ("x0", "x1", "x2")] == pytest.approx(states, rel=1e-7)
    assert complex(*found[-1]["eigenvalues"][0]) == pytest.approx(leading, rel=1e-6)
    assert [one["stable"] for one in found] == [False, False, leading.real < 0]


@pytest.mark.parametrize(
    ("name", "values", "period", "ranges"),
    [
        pytest.param(
            "monod",
            {"x_r": 100, "D": 0.1},
            38.3467829,
            {"x1": (6.92516765, 12.1024002), "x2": (12.4918333, 14.7671899)},
            marks=long,
        ),
        pytest.param(
            "marr-pirt",
            {"x_r": 200, "D": 0.06},
            53.6787536,
            {"x1": (1.96032315, 47.548616), "x2": (7.31772399, 23.8253805)},
            marks=long,
        ),
        (
            "debf",
            {"x_r": 400, "D": 0.04},
            194.126047,
            {"x1": (0.000681890238, 148.489222), "x2": (0.701094922, 34.6708792)},
        ),
        pytest.param(
            "producer-consumer",
            {"N": 7},
            212.790137,
            {"P": (0.144865284, 6.96402224), "C": (13.0683189, 21.3083884)},
            marks=long,
        ),
        pytest.param(
            "producer-consumer",
            {"N": 7.775},
            479.407924,
            {"P": (0.0416440269, 16.5181094), "C": (11.5579192, 23.4080551)},
            marks=long,
        ),
        pytest.param(
            "producer-consumer",
            {"N": 7, "variant": "structure-only"},
            193.481244,
            {"P": (0.0186001889, 8.72821366), "C": (10.7927839, 24.4533222)},
            marks=long,
        ),
    ],
)
def test_limit_cycles(name, values, period, ranges):
    (cycle,) = debjax.steady(name, parameters=values).summary["cycles"]
    assert cycle["stable"]
    assert cycle["period"] == pytest.approx(period, rel=1e-6)
    for state, ends in ranges.items():
        assert cycle["range"][state] == pytest.approx(ends, rel=1e-6)


def test_the_fast_slow_chains_cycle_and_its_multipliers():
    (cycle,) = debjax.steady("fast-slow-chain", parameters={"x_r": 1200}).summary["cycles"]
    assert cycle["period"] == pytest.approx(288.212018, rel=1e-6)
    assert cycle["range"]["x1"] == pytest.approx([1.25981929, 16.0003647], rel=1e-6)
    assert cycle["range"]["x2"] == pytest.approx([236.469993, 260.161655], rel=1e-6)
    expected = [[0.868105, 0], [np.exp(-0.001 * 288.212018), 0]]  # the second is the total mass's
    np.testing.assert_allclose(cycle["multipliers"], expected, rtol=1e-6)


@long
@pytest.mark.parametrize(
    ("values", "x_r", "omega"),
    [
        ({}, 1119.28395, 0.0222829033),
        ({"D": 0.002}, 1412.20312, 0.0331897951),
        ({"eps": 0.5}, 2082.79012, 0.043140597),
    ],
)
def test_the_fast_slow_chains_hopf_point(values, x_r, omega):
    hopf = only(debjax.bifurcate("fast-slow-chain", {"x_r": (0, 2500)}, parameters=values), "hopf")
    assert (hopf["at"]["x_r"], hopf["frequency"]) == pytest.approx((x_r, omega), rel=1e-7)


@pytest.mark.parametrize(
    ("h", "fold", "hopf", "omega", "homoclinic"),
    [
        pytest.param(0.002, 3.06344513, 5.86711688, 0.0313973436, None, marks=long),
        (0.005, 4.44415935, 6.16545252, 0.0385306739, 7.79577506),
        pytest.param(0.008, 5.5922321, 6.60168565, 0.0402654539, 7.41027896, marks=long),
        pytest.param(0.01, 6.37411937, 6.98035141, 0.0383165308, 7.43539346, marks=long),
    ],
)
def test_the_producer_and_consumer(h, fold, hopf, omega, homoclinic):
    result = debjax.bifurcate("producer-consumer", {"N": (1, 10)}, parameters={"h": h})
    assert [one["kind"] for one in result.summary["points"]] == ["fold", "hopf", "homoclinic"]
    found = [one["at"]["N"] for one in result.summary["points"]]
    assert found[:2] == pytest.approx([fold, hopf], rel=1e-7)
    assert homoclinic is None or found[2] == pytest.approx(homoclinic, rel=1e-8)
    assert only(result, "hopf")["frequency"] == pytest.approx(omega, rel=1e-7)
    if h == 0.005:
        saddle = only(result, "homoclinic")
        assert [saddle["outputs"][k] for k in "PC"] == pytest.approx([16.8789689, 15.6292828], 1e-7)
        np.testing.assert_allclose(saddle["eigenvalues"], [[0.0132663878, 0], [-0.138157905, 0]])


@long
@pytest.mark.parametrize(
    ("h", "invasion", "hopf"),
    [
        (0.002, 0.0845070423, 5.84756641),
        (0.005, 0.154411765, 6.01210545),
        (0.008, 0.230769231, 6.20361991),
        (0.01, 0.285714286, 6.34756431),
    ],
)
def test_the_consumer_of_structure_alone(h, invasion, hopf):
    values = {"h": h, "variant": "structure-only"}
    points = debjax.bifurcate("producer-consumer", {"N": (0, 10)}, parameters=values).summary[
        "points"
    ]
    assert [one["kind"] for one in points] == ["transcritical", "hopf"]
    assert [one["at"]["N"] for one in points] == pytest.approx([invasion, hopf], rel=1e-7)


def test_the_producer_and_consumer_in_two_parameters():
    result = debjax.bifurcate("producer-consumer", {"N": (2, 10), "h": (0.001, 0.02)})
    assert only(result, "bogdanov-takens")["at"] == pytest.approx(
        {"N": 8.46630146, "h": 0.0147564416}, rel=1e-7
    )
    curves = dict(list(result.tables["bifurcation_curves"].groupby("kind")))
    assert sorted(one["kind"] for one in result.summary["curves"]) == ["fold", "homoclinic", "hopf"]
    for kind, wanted in (("fold", 5.5922321), ("hopf", 6.60168565), ("homoclinic", 7.41027896)):
        rows = curves[kind].sort_values("h")
        assert np.interp(0.008, rows["h"], rows["N"]) == pytest.approx(wanted, rel=1e-3)
    assert {one["regime"] for one in result.summary["regions"]} == {
        "steady: P",
        "steady: P or steady: P, C",
        "steady: P or oscillating: P, C",
    }
    assert not result.warnings


def test_a_start_that_the_model_rules_out_does_not_matter():
    found = debjax.steady("producer-consumer", parameters={"N": 3}).summary["equilibria"]
    assert [one["outputs"]["P"] for one in found] == pytest.approx([0, 20])


def test_a_closed_communitys_equilibria():
    result = debjax.steady("mixotroph")
    (alive,) = (one for one in result.summary["equilibria"] if one["outputs"]["V"])
    assert alive["stable"]
    assert alive["outputs"]["V"] == pytest.approx(409.135384, rel=1e-7)
    assert alive["eigenvalues"][0][0] == pytest.approx(-0.06268616, rel=1e-6)
    assert len(alive["eigenvalues"]) == 4
    assert "not isolated" in result.warnings[0]


@long
def test_closed_communities_thresholds():
    for name, threshold in (("mixotroph", 215.50213), ("three-species-community", 317.738329)):
        model = debjax.model(name)
        start = {k: float(state.initial) for k, state in model.states().items()}
        others = float(model.outputs(0.0, start)["C_T"].value) - start["C"]
        found = places(
            debjax.bifurcate(name, {"initial.C": (1, 1000)}), "transcritical", "initial.C"
        )
        assert found[-1] + others == pytest.approx(threshold, rel=1e-6)


@long
@pytest.mark.parametrize(
    ("D", "leading"),
    [
        (0.02, (-0.0150287, 0.109318)),
        (0.035, (-0.0267573, 0.118494)),
        (0.05, (-0.0429312, 0.121341)),
    ],
)
def test_the_rotifers_eigenvalues(D, leading):
    result = debjax.steady("rotifer", parameters={"D": D})
    washout, alive = result.summary["equilibria"]
    assert (washout["stable"], alive["stable"], result.warnings) == (False, True, [])
    assert alive["eigenvalues"][0] == pytest.approx(leading, rel=0.05)


@long
def test_the_rotifers_washout():
    result = debjax.bifurcate("rotifer", {"D": (0.01, 0.1)})
    assert places(result, "transcritical", "D") == pytest.approx([0.07809690], rel=5e-3)
    assert not result.warnings


@long
def test_daphnias_hopf_point_comes_from_its_characteristic_function():
    result = debjax.bifurcate("daphnia", {"alpha": (1e4, 1e6)}, parameters={"mu": 0.05})
    hopf = only(result, "hopf")
    assert (hopf["at"]["alpha"], hopf["period"]) == pytest.approx((44092.7, 30.787), rel=2e-5)
    assert [one["what"] for one in result.summary["unfinished"]] == ["branch of cycles"]


@long
def test_a_cycle_on_a_grid_is_found_by_simulation():
    (cycle,) = debjax.steady("daphnia", parameters={"mu": 0.05, "alpha": 1e5}).summary["cycles"]
    assert cycle["period"] > 30.787
