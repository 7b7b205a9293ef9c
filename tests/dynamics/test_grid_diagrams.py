"""Operating diagrams and maps of probabilities, for models on a grid.

In the small models, age makes no difference. So their totals obey equations whose bifurcations are
known in closed form, whatever the grid.
"""

import numpy as np
import pytest
from scipy import interpolate

import debjax
from tests.helpers.posteriors import made_up
from tests.helpers.rotifer_roots import Individuals

long = pytest.mark.long
BAND = (0.025, 0.975)


def ageing(population, born, death):
    births = born * population.grid.at(0.0)
    return debjax.transport(population, growth=1.0, death=death, births=births, upper="gather")


class AgeingPredator(debjax.Model):
    """Rosenzweig and MacArthur's. The prey rests at `b d / (a - d)`."""

    K: float = debjax.parameter(2.0)
    a: float = debjax.parameter(1.0)
    b: float = debjax.parameter(1.0)
    d: float = debjax.parameter(0.4)

    def states(self):
        return {"N": debjax.State(1.0), "P": debjax.State(0.3, grid=debjax.Grid.uniform(0, 6, 40))}

    def capacity(self):
        return self.K

    def rates(self, t, y):
        eaten = self.a * y["N"] / (self.b + y["N"]) * y["P"].total
        return {
            "N": y["N"] * (1 - y["N"] / self.capacity()) - eaten,
            "P": ageing(y["P"], eaten, self.d),
        }


class Bubble(AgeingPredator):
    """The capacity peaks at 2.3 when `K` is 2, so only some draws ever oscillate."""

    def capacity(self):
        return 2.3 - 0.5 * (self.K - 2) ** 2


class Inhibited(debjax.Model):
    """Haldane's chemostat, whose fold is at `D = mu / 3`."""

    D: float = debjax.parameter(0.2)
    mu: float = debjax.parameter(1.0)

    def states(self):
        return {"S": debjax.State(1.0), "X": debjax.State(3.0, grid=debjax.Grid.uniform(0, 6, 12))}

    def rates(self, t, y):
        born = self.mu * y["S"] / (1 + y["S"] + y["S"] ** 2) * y["X"].total
        return {"S": self.D * (4 - y["S"]) - born, "X": ageing(y["X"], born, self.D)}


class LateBreeder(debjax.Model):
    """Only those older than 2 breed, so washout is at `D exp(2 D) = feed`. Its grid is coarse."""

    D: float = debjax.parameter(0.3)
    feed: float = debjax.parameter(2.0)

    def states(self):
        return {"R": debjax.State(1.0), "N": debjax.State(1.0, grid=debjax.Grid.uniform(0, 16, 8))}

    def rates(self, t, y):
        born = y["R"] * (y["N"].total - y["N"].below(2.0))
        return {"R": self.D * (self.feed - y["R"]) - born, "N": ageing(y["N"], born, self.D)}


def scattered(count, sigma, **medians):
    rng = np.random.default_rng(1)
    return {name: value * rng.lognormal(0, sigma, count) for name, value in medians.items()}


def codes(result):
    return [finding.code for finding in result.findings]


def band(values):
    return np.quantile(values, BAND, method="inverted_cdf")


@pytest.fixture(scope="module")
def predators():
    draws = scattered(120, 0.05, a=1.0, d=0.4)
    return made_up(AgeingPredator(), "N", draws), draws["d"] / (draws["a"] - draws["d"])


def test_a_diagram_and_its_probabilities_in_two_parameters(predators):
    posterior, prey = predators
    result = debjax.bifurcate(posterior, {"K": (0.1, 4), "b": (0.5137, 2.0291)})
    assert not result.warnings
    assert sorted(one["kind"] for one in result.summary["curves"]) == ["hopf", "transcritical"]
    slopes = (result.curves["K"] / result.curves["b"]).groupby(result.curves["kind"])
    central = slopes.mean()["transcritical"]
    assert slopes.mean()["hopf"] == pytest.approx(1 + 2 * central, rel=1e-8)
    assert slopes.std().max() < 1e-8
    assert max(result.summary["map_checks"]["draws_solved"]) < 60  # so most were interpolated

    regimes = result.regimes
    ratios = (regimes["K"] / regimes["b"]).to_numpy()[:, None]
    for name, wanted in (
        ("steady: N", ratios < prey),
        ("oscillating: N, P", ratios > 1 + 2 * prey),
    ):
        np.testing.assert_allclose(regimes[name], wanted.mean(axis=1), atol=1.5 / len(prey))
    bands = result.tables["boundaries"]
    bands = bands[(bands["name"] == "K") & (bands["regime after"] == "oscillating: N, P")]
    wanted = np.outer(bands["b"], band(1 + 2 * prey))
    assert len(bands) > 20
    np.testing.assert_allclose(
        bands[["lower", "upper"]], np.where(wanted < 4, wanted, np.inf), 4e-3
    )


@long
def test_a_boundary_that_only_some_draws_bring_into_the_range(predators):
    posterior, prey = predators
    result = debjax.bifurcate(posterior, {"K": (0.1, 2.2)})
    (point,) = result.summary["points"]
    assert [point["lower"], point["upper"]] == pytest.approx(band(prey), rel=1e-3)
    wanted = (1 + 2 * prey < result.regimes[["K"]].to_numpy()).mean(axis=1)
    assert wanted[-1] > 0.1
    np.testing.assert_allclose(result.regimes["oscillating: N, P"], wanted, atol=1.5 / len(prey))
    assert not result.warnings


def test_steady_solves_every_draw(predators):
    posterior, prey = predators
    summary = debjax.steady(posterior, parameters={"K": 2.1}).summary
    oscillates = (1 + 2 * prey < 2.1).mean()
    assert summary["probabilities"] == pytest.approx(
        {"steady: N, P": 1 - oscillates, "oscillating: N, P": oscillates}
    )
    assert summary["equilibria"][-1]["intervals"]["N"] == pytest.approx(np.quantile(prey, BAND))


def test_a_regime_that_the_central_draw_lacks_puts_the_map_in_doubt():
    posterior = made_up(Bubble(), "N", {"d": np.linspace(0.385, 0.45, 40)})
    result = debjax.bifurcate(posterior, {"K": (1, 3)})
    assert result.points.empty
    assert result.in_doubt
    assert codes(result) == ["regime-map-wrong"]


@long
def test_a_pair_of_hopf_points_that_some_draws_lack():
    d = np.linspace(0.35, 0.41, 40)
    result = debjax.bifurcate(made_up(Bubble(), "N", {"d": d}), {"K": (1, 3)})
    capacity = 2.3 - 0.5 * (result.regimes[["K"]].to_numpy() - 2) ** 2
    wanted = (1 + 2 * d / (1 - d) < capacity).mean(axis=1)
    assert 0.5 < wanted.max() < 0.8
    np.testing.assert_allclose(result.regimes["oscillating: N, P"], wanted)
    assert not result.in_doubt


@long
def test_a_fold_and_the_outcome_that_depends_on_the_start():
    draws = scattered(60, 0.1, mu=1.0)
    result = debjax.bifurcate(made_up(Inhibited(), "S", draws), {"D": (0.05, 0.5)})
    D = result.regimes[["D"]].to_numpy()
    wanted = ((4 / 21 * draws["mu"] < D) & (draws["mu"] / 3 > D)).mean(axis=1)
    np.testing.assert_allclose(result.regimes["washout or steady: X"], wanted, atol=1.5 / 60)
    assert not result.warnings


def test_too_coarse_a_grid_is_seen_in_the_curves():
    result = debjax.bifurcate(LateBreeder(), {"feed": (0.5, 8), "D": (0.1, 1.5)})
    (finding,) = (one for one in result.findings if one.code == "curve-depends-on-grid")
    coarse, finer = (
        abs(np.log(at["D"] * np.exp(2 * at["D"]) / at["feed"]))
        for at in (finding.data["at"], finding.data["finer"])
    )
    assert finer < coarse / 2


@long
def test_too_coarse_a_grid_is_seen_in_the_regime():
    # The true washout is at D = 0.95.
    (coarse,) = debjax.bifurcate(LateBreeder(), {"D": (0.1, 3)}, parameters={"feed": 6.35}).points[
        "D"
    ]
    ends = sorted([coarse + 0.01 * (0.95 - coarse), coarse + 0.2 * (0.95 - coarse)])
    result = debjax.bifurcate(LateBreeder(), {"D": ends}, parameters={"feed": 6.35})
    assert result.points.empty
    assert (codes(result), result.in_doubt) == (["regime-depends-on-grid"], True)


def rows_near(curve, name, values):
    return (curve.loc[(curve[name] - value).abs().idxmin()] for value in values)


@long
def test_the_rotifers_operating_diagram():
    result = debjax.bifurcate("rotifer", {"A_0": (0, 100), "D": (0, 0.1)})
    assert {one["regime"] for one in result.summary["regions"]} == {
        "washout",
        "steady: N, E",
        "oscillating: N, E",
    }
    assert not result.in_doubt
    washout = result.curves[result.curves["kind"] == "transcritical"].sort_values("A_0")
    found = interpolate.CubicSpline(np.log(washout["A_0"]), washout["D"])(np.log([2, 75]))
    assert found == pytest.approx([0.03846335, 0.07809690], rel=1e-3)
    hopfs = result.curves[result.curves["kind"] == "hopf"].groupby("curve")
    assert len(hopfs) == 2
    for _, curve in hopfs:
        for row in rows_near(curve, "D", (0.001, 0.002)):
            wanted = Individuals().hopf(row["D"], row["frequency"])
            assert (row["A_0"], row["frequency"]) == pytest.approx(wanted, rel=5e-3)


@long
def test_the_band_of_the_rotifers_washout():
    draws = scattered(80, 0.03, p=0.6, rho=0.03, phi_m=0.85, alpha_h=0.006)
    result = debjax.bifurcate(made_up("rotifer", "A", draws), {"D": (0.01, 0.1)})
    rows = zip(*draws.values(), strict=True)
    wanted = np.array([Individuals(*row).washout(75, 0.078) for row in rows])
    (point,) = result.summary["points"]
    assert [point["lower"], point["upper"]] == pytest.approx(band(wanted), rel=1e-3)
    shares = (wanted < result.regimes[["D"]].to_numpy()).mean(axis=1)
    np.testing.assert_allclose(result.regimes["washout"], shares, atol=2.5 / 80)
    assert not result.warnings


@pytest.fixture(scope="module")
def daphnia():
    """The diagram, and the supply at each place where its Hopf curves cross `mu` = 0.05."""
    result = debjax.bifurcate("daphnia", {"alpha": (1e4, 1e6), "mu": (0.03, 0.15)})
    crossings = []
    for _, hopf in result.curves[result.curves["kind"] == "hopf"].groupby("curve"):
        for before in np.flatnonzero(np.diff(hopf["mu"] > 0.05)):
            ends = hopf.iloc[before : before + 2].sort_values("mu")
            crossings.append(np.interp(0.05, ends["mu"], ends["alpha"]))
    return result, crossings


@long
def test_daphnias_operating_diagram(daphnia):
    result, crossings = daphnia
    regimes = {one["regime"] for one in result.summary["regions"]}
    assert regimes == {"washout", "steady: N", "oscillating: N"}
    washout = result.curves[result.curves["kind"] == "transcritical"].sort_values("mu")
    found = np.interp([0.05, 0.1], washout["mu"], washout["alpha"])
    assert found == pytest.approx([43568.282, 46076.476], rel=3e-3)
    assert (min(crossings), max(crossings)) == pytest.approx((44092.7, 44092.7), rel=2e-3)


@long
@pytest.mark.xfail(strict=True, reason="Where it meets the washout curve, it turns back on itself.")
def test_daphnias_hopf_curve_is_drawn_once(daphnia):
    assert len(daphnia[1]) == 1
