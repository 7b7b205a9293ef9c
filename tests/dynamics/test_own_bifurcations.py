"""A user's own models, whose bifurcations are known in closed form."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import debjax
from debjax.dynamics.equilibria.newton import damped_newton
from debjax.workflows.common.targets import open_target
from debjax.workflows.equilibria.admission import constant_culture
from tests.dynamics.test_bifurcations import only, places
from tests.helpers.posteriors import made_up


class Enrichment(debjax.Model):
    """Rosenzweig and MacArthur's. The prey rests at `b d / (a - d)`."""

    K: float = debjax.parameter(2.0)
    a: float = debjax.parameter(1.0)
    b: float = debjax.parameter(1.0)
    d: float = debjax.parameter(0.4)

    def states(self):
        return {"N": debjax.State(1.0), "P": debjax.State(1.0)}

    def rates(self, t, y):
        eaten = self.a * y["N"] / (self.b + y["N"]) * y["P"]
        return {"N": y["N"] * (1 - y["N"] / self.K) - eaten, "P": eaten - self.d * y["P"]}


def signed(rates, names="xy"):
    class Signed(debjax.Model):
        p: float = debjax.parameter(0.5, domain="real")
        q: float = debjax.parameter(1.0, domain="real")

        def states(self):
            return {name: debjax.State(0.3, positive=False) for name in names}

        def rates(self, t, y):
            return dict(zip(names, rates(self.p, self.q, *map(y.get, names)), strict=True))

    return Signed()


def spiral(growth, turning):
    return signed(lambda p, q, x, y: (
        growth(p, q, x * x + y * y) * x - turning(p, x, y) * y,
        growth(p, q, x * x + y * y) * y + turning(p, x, y) * x,
    ))  # fmt: skip


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_points_and_their_derivatives(backend, monkeypatch):
    monkeypatch.setenv("DEBJAX_BACKEND", backend)
    result = debjax.bifurcate(Enrichment(), {"K": (0, 4)})
    invasion, hopf = result.summary["points"]
    prey, slopes = 2 / 3, {"a": -0.4 / 0.36, "b": 2 / 3, "d": 1 / 0.36}
    assert (invasion["at"]["K"], hopf["at"]["K"]) == pytest.approx((prey, 1 + 2 * prey), rel=1e-10)
    assert (invasion["invader"], invasion["outputs"]["P"]) == ("P", 0)
    assert invasion["derivatives"] == pytest.approx(slopes, rel=1e-9)
    doubled = {name: 2 * slope + (name == "b") for name, slope in slopes.items()}
    assert hopf["derivatives"] == pytest.approx(doubled, rel=1e-9)
    assert hopf["frequency"] == pytest.approx(np.sqrt(0.4 * 0.6 / 1.4), rel=1e-9)
    assert result.tables["cycle_branches"]["stable"].all()
    branches = result.tables["branches"]
    both = branches[branches["P"] > 0]
    assert (both["stable"] == (both["K"] < 7 / 3 + 1e-9)).all()


def test_the_operating_diagram_is_saved_and_opens_again(tmp_path):
    debjax.bifurcate(Enrichment(), {"K": (0.2, 4), "d": (0.2, 0.7)}, out=tmp_path)
    result = debjax.load(tmp_path)
    curves, region = result.tables["bifurcation_curves"], result.arrays["regions"]["region"]
    prey = curves["d"] / (1 - curves["d"])
    np.testing.assert_allclose(curves["K"], np.where(curves["kind"] == "hopf", 1 + 2 * prey, prey))
    assert curves.groupby("curve")["kind"].first().sort_values().tolist() == [
        "hopf",
        "transcritical",
    ]

    K, prey = xr.broadcast(region["K"], region["d"] / (1 - region["d"]))
    names = np.array([*(one["regime"] for one in result.summary["regions"]), ""])[region.values]
    wanted = np.select(
        [prey > K, 1 + 2 * prey > K], ["steady: N", "steady: N, P"], "oscillating: N, P"
    )
    assert ((names == wanted) | (names == "")).all()
    assert (names == "").mean() < 0.01
    assert (tmp_path / "diagram.pdf").read_bytes().startswith(b"%PDF")
    assert not result.warnings


def test_a_subcritical_hopf_point_and_the_fold_of_its_cycles():
    model = spiral(lambda p, q, r2: p + q * r2 - r2**2, lambda *_: 3.0)
    result = debjax.bifurcate(model, {"p": (-1, 1)})
    hopf, cycles = only(result, "hopf"), result.tables["cycle_branches"]
    assert (hopf["at"]["p"], hopf["supercritical"]) == (pytest.approx(0, abs=1e-10), False)
    assert hopf["lyapunov"] == pytest.approx(2 / 3, rel=1e-9)
    (fold,) = result.summary["cycle_points"]
    assert (fold["kind"], fold["at"]["p"]) == ("fold", pytest.approx(-0.25, rel=1e-6))
    r2, period = cycles["x.max"] ** 2, 2 * np.pi / 3
    np.testing.assert_allclose(cycles["p"], r2**2 - r2, atol=2e-5)
    np.testing.assert_allclose(cycles["period"], period, rtol=1e-6)
    np.testing.assert_allclose(
        cycles["multiplier1.re"], np.exp(period * 2 * r2 * (1 - 2 * r2)), atol=1e-4
    )


@pytest.mark.parametrize(
    ("rate", "points", "branches"),
    [
        (lambda p, x: (p - 0.2) * x - x**2, [("transcritical", 0.2)], 2),
        (lambda p, x: (p - 0.2) * x - x**3, [("pitchfork", 0.2)], 2),
        (lambda p, x: 0.09 - p**2 - (x - 2) ** 2, [("fold", -0.3), ("fold", 0.3)], 1),
        (lambda p, x: p + x - x**3, [("fold", -((4 / 27) ** 0.5)), ("fold", (4 / 27) ** 0.5)], 1),
    ],
)
def test_crossings_forks_loops_and_hysteresis(rate, points, branches):
    result = debjax.bifurcate(signed(lambda p, q, x: [rate(p, x)], "x"), {"p": (-1, 1)})
    found = [(one["kind"], one["at"]["p"]) for one in result.summary["points"]]
    assert found == [(kind, pytest.approx(at, abs=1e-6)) for kind, at in points]
    assert (len(result.summary["branches"]), result.warnings) == (branches, [])


def test_two_hopf_points_that_are_very_close():
    model = spiral(lambda p, q, r2: 1e-4 - (p - 0.3) ** 2 - r2, lambda *_: 1.0)
    result = debjax.bifurcate(model, {"p": (-1, 1)})
    assert places(result, "hopf", "p") == pytest.approx([0.29, 0.31], rel=1e-9)
    assert len(result.summary["cycle_branches"]) == 1


def test_a_cycle_that_ends_on_a_fold():
    model = spiral(lambda p, q, r2: p - r2, lambda p, x, y: 1 - x)
    result = debjax.bifurcate(model, {"p": (-1, 2)})
    assert places(result, "fold", "p") == places(result, "homoclinic", "p") == [pytest.approx(1)]


def test_the_bogdanov_takens_normal_form():
    model = signed(lambda p, q, x, y: (y, p + q * x + x**2 - x * y))
    result = debjax.bifurcate(model, {"p": (-0.3, 0.3), "q": (-0.7, 0.5)})
    assert only(result, "bogdanov-takens")["at"] == pytest.approx({"p": 0, "q": 0}, abs=1e-9)
    curves = dict(list(result.tables["bifurcation_curves"].groupby("kind")))
    np.testing.assert_allclose(curves["fold"]["p"], curves["fold"]["q"] ** 2 / 4, atol=1e-10)
    np.testing.assert_allclose(curves["hopf"]["p"], 0, atol=1e-10)
    near = curves["homoclinic"].query("-0.1 < q < -0.005")
    assert len(near) > 3
    np.testing.assert_allclose(near["p"] / near["q"] ** 2, -6 / 25, rtol=0.02)


def test_a_branch_that_cannot_be_finished_is_reported_and_not_joined():
    model = signed(lambda p, q, x: [p + jnp.where(p > 0.25, 1.0, 0.0) - x], "x")
    result = debjax.bifurcate(model, {"p": (-1, 1)})
    assert [one["at"]["p"] for one in result.summary["unfinished"]] == pytest.approx(
        [0.25] * 2, 1e-4
    )
    assert result.tables["branches"]["branch"].nunique() == 2
    assert "unfinished at p = 0.25: no step converges" in result.warnings[0]


@pytest.mark.long
def test_chaos_is_not_called_a_cycle():
    lorenz = signed(
        lambda p, q, x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z), "xyz"
    )
    result = debjax.steady(lorenz)
    assert [one["outputs"]["z"] for one in result.summary["equilibria"]] == pytest.approx(
        [27, 0, 27]
    )
    assert not result.summary["cycles"]
    assert "may be chaotic" in result.warnings[0]


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_newtons_compiled_loop_agrees_with_its_plain_one(backend, monkeypatch):
    monkeypatch.setenv("DEBJAX_BACKEND", backend)
    faces = constant_culture(open_target(Enrichment()), None, {"K": (0.1, 4)})[0].faces
    for face in faces.all:
        starts = faces.scattered(np.random.default_rng(0), 3000, 1.0)[:, face.free]
        starts[:, -1] = np.resize(faces.problem.axes[0].spread(30), len(starts))
        many, few = damped_newton(face, starts), damped_newton(face, starts[:100])
        assert few[1].any() == (face.living != ("P",))
        np.testing.assert_array_equal(many[1][:100], few[1])
        np.testing.assert_allclose(many[0][:100][few[1]], few[0][few[1]], atol=1e-12)


def test_a_conserved_total_is_that_of_the_start():
    class Binding(debjax.Model):
        def states(self):
            return {"free": debjax.State(1.0), "bound": debjax.State(2.0)}

        def rates(self, t, y):
            flow = y["free"] ** 2 - 2 * y["bound"]
            return {"free": -flow, "bound": flow}

    (one,) = debjax.steady(Binding(), initial={"free": 2}).summary["equilibria"]
    assert one["outputs"] == pytest.approx({"free": 2, "bound": 2})
    assert (one["stable"], one["eigenvalues"]) == (True, [[pytest.approx(-6), 0]])


def test_the_equilibria_of_a_population_on_a_grid():
    class Ageing(debjax.Model):
        """Age makes no difference, so births balance deaths at R = 1, whatever the grid."""

        def states(self):
            ages = debjax.Grid.uniform(0, 20, 42)
            return {"R": debjax.State(2.0), "N": debjax.State(1.0, grid=ages)}

        def rates(self, t, y):
            born, ages = y["R"] * y["N"].total, y["N"].grid
            flow = debjax.transport(y["N"], growth=1.0, death=1.0, births=born * ages.at(0.0))
            return {"R": 3 - y["R"] - born, "N": flow}

    result = debjax.steady(Ageing())
    washout, alive = result.summary["equilibria"]
    assert (washout["stable"], alive["stable"], result.warnings) == (False, True, [])
    assert washout["eigenvalues"][0] == pytest.approx([2, 0])
    assert (alive["outputs"]["R"], alive["outputs"]["N"]) == pytest.approx((1, 2))


@pytest.fixture(scope="module")
def posterior():
    """A result whose draws of `d` are made up, so that every probability is known."""
    draws = np.linspace(0.3, 0.5, 200)
    return made_up(Enrichment(), "N", {"d": draws}), draws / (1 - draws)


def test_a_posterior_gives_probabilities_and_bands(posterior):
    result, prey = debjax.bifurcate(posterior[0], {"K": (0.1, 4)}), posterior[1]
    regimes = result.tables["regimes"]
    K = regimes["K"].to_numpy()[:, None]
    np.testing.assert_allclose(regimes["steady: N"], (prey > K).mean(axis=1))
    np.testing.assert_allclose(regimes["oscillating: N, P"], (1 + 2 * prey < K).mean(axis=1))
    ends = np.quantile(prey, [0.025, 0.975], method="inverted_cdf")
    for point, wanted in zip(result.summary["points"], (ends, 1 + 2 * ends), strict=True):
        assert [point["lower"], point["upper"]] == pytest.approx(wanted, rel=1e-4)


def test_a_posterior_over_two_parameters(posterior, tmp_path):
    result = debjax.bifurcate(posterior[0], {"K": (0.1, 4), "b": (0.5137, 2.0291)}, out=tmp_path)
    regimes, hopf = result.tables["regimes"], 1 + 2 * posterior[1]
    wanted = (np.outer(regimes["b"], hopf) < regimes[["K"]].to_numpy()).mean(axis=1)
    np.testing.assert_allclose(regimes["oscillating: N, P"], wanted)
    bands = debjax.load(tmp_path).tables["boundaries"]
    bands = bands[(bands["name"] == "K") & (bands["regime after"] == "oscillating: N, P")]
    for end, share in (("lower", 0.025), ("upper", 0.975)):
        wanted = bands["b"] * np.quantile(hopf, share, method="inverted_cdf")
        np.testing.assert_allclose(bands[end], np.where(wanted < 4, wanted, np.inf), rtol=3e-3)


def test_steady_with_a_posterior(posterior):
    summary = debjax.steady(posterior[0]).summary
    oscillates = (1 + 2 * posterior[1] < 2).mean()
    assert summary["probabilities"] == pytest.approx(
        {"steady: N, P": 1 - oscillates, "oscillating: N, P": oscillates}
    )
    last = summary["equilibria"][-1]
    assert last["intervals"]["N"] == pytest.approx(np.quantile(posterior[1], [0.025, 0.975]))


def test_a_fit_gives_intervals_from_the_derivatives(posterior):
    fit = xr.Dataset(
        {"estimate": ("parameter", [0.4]), "covariance": (("parameter", "other"), [[0.01**2]])},
        {"parameter": ["d"], "other": ["d"]},
    )
    fitted = dataclasses.replace(posterior[0], arrays={"fit": xr.DataTree(fit)})
    hopf = only(debjax.bifurcate(fitted, {"K": (0.1, 4)}), "hopf")
    assert hopf["upper"] - 7 / 3 == pytest.approx(1.959964 * 0.004 * 2 / 0.36)


def test_the_commands(cli):
    run = cli("steady", "monod", "--set", "levels=1", "--json", "--out", "rest")
    assert [one["stable"] for one in run.json["equilibria"]] == [False, True]
    assert (run.status, run.json["cycles"], run.json["warnings"]) == (0, [], [])
    run = cli("bifurcate", "monod", "--set", "levels=1", "--vary", "D=0:1")
    assert (run.status, "transcritical  0.462962963" in run.out) == (0, True)
    assert debjax.load("results/monod-bifurcate").summary["vary"] == {"D": [0, 1]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bifurcate monod", "Vary one parameter or two"),
        ("bifurcate monod --vary D=0:1:5", "NAME=START:STOP"),
        ("bifurcate monod --vary D=1:0", "must be finite and rise"),
        ("bifurcate monod --vary D=0:nan", "must be finite and rise"),
        ("bifurcate monod --vary D=-1:1", "0 or more"),
        ("bifurcate monod --vary D=0:1 --vary D=0:2", "twice"),
        ("bifurcate monod --vary xr=0:1", '"x_r"'),
        ("bifurcate monod --vary levels=1:2", "levels"),
        ("steady monod --set D={steps=[[0,0.1],[5,0.2]]}", "D changes with time"),
        ("steady monod --set x_r=100+t", "x_r changes with time"),
        ("steady deb-structured", "jump at events"),
    ],
)
def test_bad_input(cli, arguments, message):
    run = cli(*arguments.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def test_rates_that_depend_on_the_time_are_refused():
    class Lit(Enrichment):
        def rates(self, t, y):
            return super().rates(t, y) | {"N": y["N"] * (jnp.sin(t) - y["N"])}

    with pytest.raises(debjax.InputError, match="depend on the time"):
        debjax.steady(Lit())
