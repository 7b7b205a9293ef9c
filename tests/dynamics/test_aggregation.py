"""The fast-slow chain and its reductions, written out and found automatically."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import debjax
from debjax import InputError, Reduced, State
from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import find_conservation_laws

TIMES = np.linspace(0, 5000, 50001)
ROWS = [0, 1000, 5000, 10000, 50000]
FULL = {
    "hyperbolic": [
        [50, 150, 5],
        [1.52309598, 155.981672, 9.71476366],
        [8.51146215, 19.0378899, 79.7630882],
        [51.8854291, 7.94499661, 67.6562795],
        [37.9120479, 5.53383004, 59.8166386],
    ],
    "linear": [
        [50, 150, 5],
        [1.45995912, 163.302089, 5.33766601],
        [1.65804387, 143.724939, 6.59567891],
        [1.86664615, 127.615163, 7.8586875],
        [2.34556036, 101.515687, 10.7634816],
    ],
}
REDUCED = {
    "hyperbolic": [
        [2.76139853, 168.895441, 5],
        [3.57895825, 155.154111, 9.71789327],
        [41.5066968, 13.4477417, 75.1983209],
        [45.4946906, 4.57519554, 71.2119374],
        [37.9054053, 5.53340827, 59.8184859],
    ],
    "linear": [
        [2.16666667, 169.133333, 5],
        [2.17804198, 163.008867, 5.34125948],
        [2.21977829, 143.504129, 6.59334884],
        [2.26162831, 127.473567, 7.84884944],
        [2.35815278, 101.542147, 10.7445834],
    ],
}
ORDER_0 = {
    "hyperbolic": [5, 9.73122035, 80.8654002, 82.1338891, 68.9158795],
    "linear": [5, 5.34588263, 6.62162143, 7.91485152, 11.0847778],
}
ERRORS = {
    "hyperbolic": {
        1: (7.212043, 15.83433),
        0.1: (0.6063952, 1.285223),
        0.01: (0.05858533, 0.1287870),
    },
    "linear": {
        1: (0.02229821, 0.3212961),
        0.1: (0.002243189, 0.03253306),
        0.01: (0.0002244577, 0.003257372),
    },
}
both_responses = pytest.mark.parametrize("response", ["hyperbolic", "linear"])


def chain(response="hyperbolic", reduction="none", **values):
    model = debjax.model("fast-slow-chain", response=response, reduction=reduction)
    return model.with_parameters(values)


def run(model, times=TIMES, **initial):
    start = {"x0": 50.0, "x1": 150.0, "x2": 5.0} | initial
    return jax.device_get(debjax.simulate(model, times, initial=start, tolerance=1e-10).outputs)


def table(outputs, rows=ROWS):
    return np.column_stack([outputs[f"x{i}"][rows] for i in range(3)])


@both_responses
def test_the_full_model_and_its_exact_reduction(response):
    for reduction in ("none", "exact"):
        found = run(chain(response, reduction))
        assert table(found) == pytest.approx(np.array(FULL[response]), rel=1e-6)
        assert found["S"] == pytest.approx(300 + 145.833333 * np.exp(-0.001 * TIMES), rel=1e-7)


@both_responses
def test_the_approximate_reductions(response):
    assert table(run(chain(response, "order1"))) == pytest.approx(
        np.array(REDUCED[response]), rel=1e-6
    )
    assert run(chain(response, "order0"))["x2"][ROWS] == pytest.approx(ORDER_0[response], rel=1e-6)
    first, zeroth = (run(chain(response, order, eps=0))["x2"] for order in ("order1", "order0"))
    assert first == pytest.approx(zeroth, rel=1e-7)


@both_responses
def test_the_error_falls_in_proportion_to_eps(response):
    found = {}
    for eps, wanted in ERRORS[response].items():
        full = run(chain(response, eps=eps))["x2"]
        misses = [
            run(chain(response, order, eps=eps))["x2"] - full for order in ("order1", "order0")
        ]
        found[eps] = np.abs(misses).max(axis=1)
        assert found[eps] == pytest.approx(wanted, rel=1e-4)
    assert found[0.1] / found[0.01] == pytest.approx([10, 10], rel=0.04)


def test_the_linear_reduction_has_its_closed_form():
    def growth(t):
        return np.exp(0.000192 * t + 0.000583333333 * (1 - np.exp(-0.001 * t)) / 0.001)

    wanted = growth(5000) / (1 / 5 + 1.68e-5 * integrate.quad(growth, 0, 5000)[0])
    assert run(chain("linear", "order1"))["x2"][-1] == pytest.approx(wanted, rel=1e-7)


@eqx.filter_jit
def linearised(model, x):
    flat = AutonomousSystem.of(model)
    return flat.rates(x), jax.jacfwd(flat.rates)(x)


@pytest.mark.parametrize(
    ("response", "x_r", "point", "eigenvalues", "within"),
    [
        ("linear", 300, (2.38095238, 100, 11.4285714), [-0.1248077, -0.001, -0.0001923], 1e-7),
        (
            "hyperbolic",
            300,
            (37.7622378, 5.55555556, 59.6037296),
            [-0.00257817 - 0.01100923j, -0.00257817 + 0.01100923j, -0.001],
            1e-8,
        ),
        (
            "hyperbolic",
            1200,
            (151.048951, 5.55555556, 248.414918),
            [-0.001, 0.000254 - 0.02308215j, 0.000254 + 0.02308215j],
            1e-8,
        ),
    ],
)
def test_equilibria(response, x_r, point, eigenvalues, within):
    rates, jacobian = linearised(chain(response, x_r=x_r), np.array(point, float))
    assert np.linalg.solve(jacobian, rates) / point == pytest.approx(0, abs=1e-7)
    assert np.sort_complex(np.linalg.eigvals(jacobian)) == pytest.approx(eigenvalues, abs=within)


@both_responses
def test_only_order_1_has_the_full_models_equilibrium(response):
    ends = [table(run(chain(response, k), 30 * TIMES), [-1]) for k in ("none", "order1", "order0")]
    assert ends[1] == pytest.approx(ends[0], rel=1e-7)
    assert ends[2][0, 2] > 1.02 * ends[0][0, 2]


def test_logistic_limits():
    def logistic(start, rate, capacity):
        return capacity / (1 + (capacity / start - 1) * np.exp(-rate * TIMES))

    batch = run(chain("linear", "order0", D=0))["x2"]
    assert batch == pytest.approx(logistic(5, 0.00178333333, 107), rel=1e-7)
    assert batch[[10000, 30000]] == pytest.approx([24.1602075, 97.5509888], rel=1e-6)
    full = run(chain("linear", D=0))["x2"]
    assert full[[10000, 30000]] == pytest.approx([24.1405505, 97.5419291], rel=1e-6)
    prey = run(chain("linear", D=0), x2=0.0)["x1"]
    assert prey == pytest.approx(logistic(150, 0.5 * 425 / 1000, 170), rel=1e-7)


def test_the_cycle_abcd():
    def corners(**values):
        return {k: float(o.value) for k, o in chain(reduction="order1", **values).derived().items()}

    wanted = {"x1_T": 7.55608286, "x2_T": 248.452701, "x2_TC": 247.862069, "x1_D": 16.0965517}
    assert corners(x_r=1200) == pytest.approx(wanted, rel=1e-7)
    assert optimize.brentq(lambda x: corners(x_r=x)["x1_T"], 500, 1200) == pytest.approx(908.25)
    assert corners(x_r=1119.28395)["x1_T"] == pytest.approx(5.55555556, rel=1e-7)

    # From between B and C, on the zero branch, with the total at the feed.
    times = np.linspace(0, 50, len(TIMES))
    found = run(
        chain(reduction="order1", x_r=1200), times, x0=1200 - 248.2 / 0.24, x1=0.0, x2=248.2
    )
    assert (found["x1"].min(), found["x1"].max()) == pytest.approx((0, 16.0965517), rel=1e-3)
    # On the zero branch x2 falls exponentially, which dates the corners B and C.
    drops, returns = (np.flatnonzero(np.diff(found["branch"]) == step) for step in (-1, 1))
    at_b = times[drops + 1] + np.log(found["x2"][drops + 1] / corners(x_r=1200)["x2_T"]) / 0.001
    at_c = times[returns] + np.log(found["x2"][returns] / corners(x_r=1200)["x2_TC"]) / 0.001
    assert np.diff(at_c).mean() == pytest.approx(4.77705219, rel=1e-6)
    assert at_c[1] - at_b[0] == pytest.approx(2.38006973, rel=1e-6)
    assert at_b[0] - at_c[0] == pytest.approx(2.39698246, rel=1e-6)


def test_the_branch_is_remembered_from_the_start():
    model = chain(reduction="order1", x_r=1200)
    for prey, branch in ((1.0, 0), (12.0, 1)):
        start = {"x0": 1200 - prey / 0.4 - 248.2 / 0.24, "x1": prey, "x2": 248.2}
        assert run(model, 1e-5 * TIMES, **start)["branch"][-1] == branch


def test_the_full_cycle():
    times = 80000 + np.linspace(0, 288.212018, len(TIMES))
    found = run(chain(x_r=1200), times)
    x1, x2 = found["x1"], found["x2"]
    wanted = [1.25981929, 16.0003647, 236.469993, 260.161655]
    assert [x1.min(), x1.max(), x2.min(), x2.max()] == pytest.approx(wanted, rel=1e-6)
    assert np.hypot(x1[-1] - x1[0], x2[-1] - x2[0]) < 1e-6 * len(times) * np.hypot(
        x1[1] - x1[0], x2[1] - x2[0]
    )


@pytest.mark.parametrize("response", ["hyperbolic", pytest.param("linear", marks=pytest.mark.long)])
def test_the_general_reduction_gives_the_reduced_chain(response):
    reduced = Reduced(chain(response, y1=0.9, y2=0.2), ["x0", "x1"])
    assert list(reduced.states()) == ["S", "x1_guide", "x2"]
    found = run(reduced.with_parameters({"y1": 0.4, "y2": 0.6}), TIMES[ROWS])
    assert table(found, slice(None)) == pytest.approx(np.array(REDUCED[response]), rel=1e-6)


def test_the_general_reduction_is_differentiable_through_its_balance():
    def last(model):
        return debjax.simulate(model, [500]).outputs["x2"][0]

    found = jax.grad(last)(Reduced(chain(), ["x1"])).parameters()
    for name in ("y1", "y2", "mu1", "D"):
        value = float(chain().parameters()[name].value)
        ends = [
            run(chain(reduction="order1", **{name: value * k}))["x2"][5000]
            for k in (0.9999, 1.0001)
        ]
        assert found[name].value == pytest.approx(np.diff(ends)[0] / (2e-4 * value), rel=1e-4)


def test_debf_with_fast_reserves_is_the_quasi_steady_model(cli):
    done = cli("reduce", "debf", "--fast", "e1,e2", "--times", "0:24:25", "--json", "--out", "r")
    found = [done.json["outputs"][f"x{i}"][12] for i in range(3)]
    assert found == pytest.approx([2.53353951, 19.5495401, 4.3665218], rel=1e-6)
    assert done.json["outputs"]["e2"] == pytest.approx(done.json["outputs"]["f2"])
    assert done.json["full"]["x2"][12] == pytest.approx(4.05648788, rel=1e-6)
    assert done.json["errors"]["x2"]["largest"] >= 4.3665218 - 4.05648788 - 1e-6
    assert done.json["gap"]["least"] < 1
    assert "not well apart" in done.json["warnings"][0]
    assert (done.status, done.json["balances"], done.json["breakdown"]) == (0, [], None)
    assert debjax.load("r").tables["reduction"]["x2.full"][12] == pytest.approx(4.05648788)


class Drifting(debjax.Model):
    """A slow clock s = t / 100 that takes the fast states through a bifurcation at s = 1."""

    kind: str = eqx.field(default="fold", static=True)

    def states(self):
        return {
            name: State(start, positive=False)
            for name, start in {"s": 0, "u": 1.2, "v": 0.1}.items()
        }

    def rates(self, t, y):
        s, u, v = y["s"], y["u"], y["v"]
        fast = {
            "fold": (1 - s - u**2, u**3 - v),
            "crossing": (u * (1 - s - u), u**3 - v),
            "dip": ((1 - u) * (1e-6 + (s - 1) ** 2), u**3 - v),
            "oscillation": ((s - 1) * u - v - 0.1 * u**3, u + (s - 1) * v),
        }
        return {"s": 0.01, **dict(zip("uv", fast[self.kind], strict=True))}


@pytest.mark.parametrize("kind", ["fold", "crossing", "oscillation"])
def test_the_end_of_the_fast_equilibrium_is_found_and_named(kind):
    result = debjax.reduce(Drifting(kind), ["u", "v"], np.linspace(0, 104, 27))
    assert result.summary["breakdown"] == {"time": pytest.approx(100, rel=1e-5), "kind": kind}
    assert np.isfinite(result.outputs["u"][:25]).all()
    assert np.isnan(result.outputs["u"][-1])
    assert "at time 100" in result.warnings[0]


def test_a_fast_rate_that_dips_but_stays_above_0_is_no_breakdown():
    result = debjax.reduce(Drifting("dip"), ["u", "v"], np.linspace(0, 104, 27))
    assert result.summary["breakdown"] is None
    assert result.outputs["u"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "options", "wanted"),
    [
        ("monod", {}, [("x0 + 2.5 x1 + 4.16667 x2", 0.06, 6)]),
        ("monod", {"vessel": "batch", "levels": 1}, [("x0 + 2.5 x1", 0, 0)]),
        ("marr-pirt", {}, []),
        ("droop", {"vessel": "batch", "levels": 1}, [("x0 + x1 q1", 0, 0)]),
    ],
)
def test_balances_are_found(name, options, wanted):
    found = find_conservation_laws(AutonomousSystem.of(debjax.model(name, **options)))
    assert [(b.formula(), round(b.rate, 9), round(b.inflow, 9)) for b in found] == wanted


def test_a_balance_that_no_longer_holds_is_not_used():
    model = debjax.model("marr-pirt", levels=1)
    (balance,) = find_conservation_laws(AutonomousSystem.of(model))
    weights = eqx.filter_jit(lambda model: balance.coefficients_in(AutonomousSystem.of(model)))
    assert weights(model.with_parameters({"y_m1": 0.01, "D": 3.0})) == pytest.approx([1, 100])
    assert jnp.isnan(weights(model.with_parameters({"m1": 0.01}))).all()


@pytest.mark.parametrize(
    ("name", "fast", "words"),
    [
        ("debf", ["e3"], 'no state "e3"'),
        ("debf", "e1", "a list"),
        ("rotifer", ["N"], "not one number"),
    ],
)
def test_bad_fast_states_are_refused(name, fast, words):
    with pytest.raises(InputError, match=words):
        Reduced(debjax.model(name), fast)


def test_a_reduced_model_takes_no_dose():
    with pytest.raises(InputError, match="no doses"):
        debjax.simulate(chain(reduction="order0"), [1], doses=[debjax.Dose(0.5, "x2", 1)])
