"""Dividing cells, against quadrature of Metz and Diekmann's formulas and exact invariants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import debjax
from debjax import CellCycle, Daughters
from tests.helpers.grid_checks import defaults, gradient_checker, order, state_at

LINEAR, EXPONENTIAL = {"v0": 1.0, "v1": 0.0}, {"v0": 0.0, "v1": 1.0}
SIZES = np.array([0.4, 0.5, 0.7, 0.8])
BALANCED = {  # k, the mean and sd of size, and the density at SIZES
    "equal": [
        (1.7940640, 0.5573937, 0.1171809, 2.380267, 2.919354, 1.839763, 0.5728040),
        (1, 0.5239304, 0.1121438, 3.612612, 3.023487, 1.324624, 0.2778967),
    ],
    "unequal": [
        (1.7976422, 0.5562842, 0.1191669, 2.194150, 2.923180, 1.843885, 0.5738823),
        (1, 0.5217659, 0.1148875, 3.198136, 3.021022, 1.324624, 0.2778967),
    ],
}
LONG = pytest.mark.long
DIVISIONS = ["equal", pytest.param("unequal", marks=LONG)]


def cycle(v0, v1, mu=0.0, scale=1.0, **daughters):
    def b(x):
        return scale * 100 * (x - 0.6) ** 2 / (1 - x)

    return CellCycle(
        lambda x: scale * (v0 + v1 * x), b, mu, a=0.6, daughters=Daughters(**daughters)
    )


@pytest.mark.parametrize("division", DIVISIONS)
def test_balanced_growth(division):
    @jax.jit
    def row(v0, v1, mu=0.0, scale=1.0):
        found = cycle(v0, v1, mu, scale, h=0.1 if division == "unequal" else None)
        return jnp.concatenate([jnp.array([found.k, *found.size()]), found.density(SIZES)])

    for rates, (k, *shape) in zip(((1.0, 0.0), (0.0, 1.0)), BALANCED[division], strict=True):
        np.testing.assert_allclose(row(*rates, 0.0, 1.0), [k, *shape], rtol=1e-6)
        np.testing.assert_allclose(row(*rates, 0.3, 2.0), [2 * k - 0.3, *shape], rtol=1e-6)


def test_division_sizes_and_generation_times():
    @jax.jit
    def row(v0, v1, ages):
        found = cycle(v0, v1)
        numbers = found.S(0.8), found.phi_b(0.8), found.division_size()[0], *found.generation_time()
        curves = found.alpha(ages), found.f(ages), found.beta(np.array([0.05, 0.1, 0.2]))
        return jnp.array(numbers), jnp.array(curves)

    numbers, curves = row(1.0, 0.0, np.array([0.3, 0.4, 0.5]))
    expected = [0.3360972, 6.721944, 0.7687203, 0.3896735, 0.06070356, 0.2023025]
    np.testing.assert_allclose(numbers, expected, rtol=1e-6)
    expected = [
        [0.9234112, 0.4447345, 0.02917476],
        [2.322042, 6.342272, 1.295239],
        [0.5226353, 0.1974180, 0.006608417],
    ]
    np.testing.assert_allclose(curves, expected, rtol=1e-5)

    numbers, curves = row(0.0, 1.0, np.array([0.6, 0.7, 0.8]))
    expected = [0.2352963, 5.882409, 0.7558718, 0.6981035, 0.09955467, 0.5037828]
    np.testing.assert_allclose(numbers, expected, rtol=1e-6)
    expected = [
        [0.8341402, 0.4930699, 0.1567384],
        [2.480704, 3.930208, 2.406505],
        [0.6200950, 0.3201768, 0.04237307],
    ]
    np.testing.assert_allclose(curves, expected, rtol=1e-5)


@LONG
def test_along_a_line_of_descent():
    found = cycle(0.0, 1.0, followed=1)
    np.testing.assert_allclose(found.generation_time(), [np.log(2), 0.09917736, 0.5], rtol=1e-6)
    np.testing.assert_allclose(found.division_size(), [0.7595979, 0.05287605], rtol=1e-6)
    expected = [0.8226356, 0.4729330, 0.1439156]
    np.testing.assert_allclose(found.alpha(np.array([0.6, 0.7, 0.8])), expected, rtol=1e-5)
    linear = cycle(1.0, 0.0, followed=1).division_size()
    np.testing.assert_allclose(linear, [0.7740337, 0.05421673], rtol=1e-6)


@LONG
def test_generation_times_obey_the_renewal_equation():
    found, ages = cycle(1.0, 0.0, h=0.1), np.linspace(0, 1, 401)
    assert np.trapezoid(2 * np.exp(-1.7976422 * ages) * found.f(ages), ages) == pytest.approx(
        1, abs=2e-3
    )


def run(model, times, **parameters):
    found = debjax.simulate(jax.tree.map(np.float64, model.with_parameters(parameters)), times)
    assert found.ok
    return jax.device_get(found)


@pytest.mark.parametrize("division", DIVISIONS)
@pytest.mark.long
def test_the_grid_grows_in_balance_and_keeps_number_and_biomass(division):
    model = debjax.model("cell-size", division=division)
    change = jax.jit(lambda model, y: model.rates(0.0, y)["N"].change)
    for rates, (k, mean, sd, *density) in zip(
        (LINEAR, EXPONENTIAL), BALANCED[division], strict=True
    ):
        found = run(model, np.array([0.0, 4.0]), mu=0.2, **rates)
        N, W, B = (found.outputs[name][1] for name in "NWB")
        assert np.log(N / 0.1) / 4 == pytest.approx(k - 0.2, abs=1e-4)
        assert found.outputs["k"][1] == pytest.approx(k - 0.2, rel=1e-6)
        n = found.distribution("n")
        assert (n.mean, n.sd) == pytest.approx((mean, sd), rel=2e-4)
        np.testing.assert_allclose(np.interp(SIZES, n.grid.centres, n.density / N), density, 2e-3)
        dn = change(model.with_parameters({"mu": 0.2, **rates}), {"N": n})
        assert dn.sum() == pytest.approx(B - 0.2 * N, rel=1e-12)
        grown = rates["v0"] * N + rates["v1"] * W
        assert dn @ n.grid.centres == pytest.approx(grown - 0.2 * W, rel=1e-4)
        assert n.counts.min() >= 0


def mode(model, s, width, **parameters):
    """How fast the sum of x^s grows, over the growth of the biomass, from a pulse of sizes."""
    grid, times = debjax.Grid.uniform(0.45 - width, 0.45 + width, 40), np.array([2.0, 12.0])
    start = {"N": debjax.Distribution(grid, grid.between(0.45 - width, 0.45 + width))}
    found = debjax.simulate(model, times, parameters=EXPONENTIAL | parameters, initial=start)
    n = found.distributions["n"]
    sums = np.abs((np.asarray(n.grid.centres) ** s * n.counts).sum(axis=1)) / found.outputs["W"]
    return np.log(sums[1] / sums[0]) / 10


@pytest.mark.long
def test_with_exponential_growth_the_periodic_mode_does_not_decay():
    for width in (0.1, 0.03):
        found = mode(debjax.model("cell-size"), 1 + 2j * np.pi / np.log(2), width)
        assert abs(found) < 1e-3


@LONG
def test_unequal_division_damps_it_at_the_exact_rate():
    model = debjax.model("cell-size", division="unequal")
    assert mode(model, 0.648835 + 9.091803j, 0.1) == pytest.approx(0.648835 - 1, rel=0.01)
    narrow = mode(model, 0.976231 + 9.067289j, 0.1, h=0.01 * np.sqrt(7))
    assert narrow == pytest.approx(0.976231 - 1, rel=0.01)


@LONG
def test_a_lineage_with_overlapping_sizes_matches_simulated_cells():
    rng, born, frames = np.random.default_rng(0), np.full(200_000, 0.3), []
    sizes = np.linspace(0, 1, 20001)[:-1]
    hazard = np.cumsum(100 * np.maximum(sizes - 0.2, 0) ** 2 / (1 - sizes)) / 20000
    for _ in range(25):
        ends = np.interp(
            np.interp(born, sizes, hazard) + rng.exponential(size=len(born)), hazard, sizes
        )
        frames = [(ends - born).mean(), (ends**2 - born**2).mean() / 2, ends.mean()]
        born = ends * (0.6 + 0.2 * (2 * rng.beta(3, 3, len(born)) - 1))
    model = debjax.model("cell-size", division="unequal", sampling="lineage")
    found = run(model, np.array([3.0]), a=0.2, q=0.6, h=0.2).outputs
    assert found["N"][0] == pytest.approx(0.1, rel=1e-9)
    expected = {
        "T_mean": frames[0],
        "mean_size": frames[1] / frames[0],
        "stable_mean": frames[1] / frames[0],
        "division_mean": frames[2],
    }
    for name, value in expected.items():
        assert found[name][0] == pytest.approx(value, rel=3e-3), name


@LONG
def test_the_chemostat():
    model, times = debjax.model("cell-chemostat"), np.array([0.0, 5, 10, 20, 60])
    solved = run(model, times)
    found = solved.outputs
    np.testing.assert_allclose(found["N"][1:], [0.4756086, 2.035589, 3.920321, 3.920324], 5e-4)
    np.testing.assert_allclose(found["R"][1:], [4.478948, 2.731502, 0.6296807, 0.6296722], 5e-4)
    derived = [found[name][0] for name in ("R_star", "N_star", "alpha_0", "D_washout")]
    np.testing.assert_allclose(derived, [0.6296722, 3.920324, 2, 0.8154836], rtol=1e-6)
    np.testing.assert_allclose(found["Z"], 5 + (found["Z"][0] - 5) * np.exp(-0.5 * times), 1e-8)
    change = model.rates(0.0, state_at(model, solved, 1, N="n"))["N"].change
    assert change.sum() == pytest.approx(found["B"][1] - 0.5 * found["N"][1], rel=1e-12)


@LONG
@pytest.mark.parametrize(
    ("name", "options", "time", "number"),
    [
        ("cell-size", {}, 1.0, 0.1 * np.exp(1.7940640)),
        ("cell-size", {"division": "unequal"}, 1.0, 0.1 * np.exp(1.7976422)),
        ("cell-chemostat", {}, 10.0, 2.035589),
    ],
)
def test_the_order_of_convergence(name, options, time, number):
    models = (debjax.model(name, cells=cells, **options) for cells in (128, 256, 512))
    runs = [debjax.simulate(model, [time], tolerance=1e-9) for model in models]
    assert order([found.outputs["N"][0] - number for found in runs]) > 1.8


@LONG
@pytest.mark.parametrize(
    ("name", "options"),
    [("cell-size", {}), ("cell-size", {"division": "unequal"}), ("cell-chemostat", {})],
)
def test_the_gradient(name, options):
    model = debjax.model(name, **options).with_parameters({"v1": 0.3, "mu": 0.05})
    values, times = defaults(model), np.linspace(0.2, 1, 5) * model.duration / 2
    outputs = ["N", "mean_size", "sd_size", "k", "T_sd" if name == "cell-size" else "R"]
    check = gradient_checker(model, times, outputs, list(values))
    check(values)
    check(values | {k: 3 * values[k] for k in ("v0", "v1", "bhat", "mu", "D") if k in values})
