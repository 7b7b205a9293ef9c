"""The transport toolkit, against exact solutions and conservation laws."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import debjax
from debjax import Distribution, Grid, InputError, Jump, Status, transport
from debjax.numerics.ode import ssp
from tests.helpers.grid_checks import gradient_checker, order

GRIDS = {
    "uniform": lambda cells: Grid.uniform(0.2, 4, cells),
    "geometric": lambda cells: Grid.geometric(0.2, 4, cells),
    "graded": lambda cells: Grid.graded(0.2, 4, cells, around=2.0, within=0.7),
}


class Relaxing(debjax.Model):
    """Sizes tend to `L` from both sides, so a normal density stays normal."""

    k: float = debjax.parameter(0.5)
    L: float = debjax.parameter(2.0)
    mu: float = debjax.parameter(0.1)

    def states(self):
        def bell(grid):
            return grid.following(lambda x: jnp.exp(-0.5 * ((x - 1.7) / 0.25) ** 2))

        return {"N": debjax.State(1.0, grid=Grid.uniform(0.2, 4, 100), shape=bell)}

    def rates(self, t, y):
        return {"N": transport(y["N"], growth=lambda x: self.k * (self.L - x), death=self.mu)}

    def outputs(self, t, y):
        return {"n": debjax.Output(y["N"]), "sd": debjax.Output(y["N"].sd)}


def bell_counts(grid, t, k=0.5):
    shrunk = np.exp(-k * t)
    return np.exp(-0.1 * t) * np.diff(stats.norm.cdf(grid.edges, 2 - 0.3 * shrunk, 0.25 * shrunk))


@pytest.mark.parametrize("kind", GRIDS)
def test_the_order_on_each_kind_of_grid_with_speeds_of_both_signs(kind):
    errors = []
    for cells in (100, 200):
        grid = GRIDS[kind](cells)

        @jax.jit
        def change(t, counts, grid=grid):
            n = Distribution(grid, counts)
            return transport(n, growth=lambda x: 0.5 * (2 - x), death=0.1).change

        end = solve_ivp(change, (0, 1), bell_counts(grid, 0), rtol=1e-8, atol=1e-11).y[:, -1]
        errors.append(np.abs(end - bell_counts(grid, 1)).sum())
    assert order(errors) > 2.5


@jax.jit
def rough_flow(widths, counts, speeds, deaths):
    n = Distribution(Grid(jnp.cumsum(widths)), counts)
    flow = transport(n, growth=speeds, death=deaths, lower="open", upper="open")
    return flow.change, flow.out_below, flow.out_above, flow.pace


@settings(max_examples=200)
@given(st.integers(0, 10**6))
def test_a_step_at_the_pace_keeps_any_counts_positive_and_loses_nobody(seed):
    rng = np.random.default_rng(seed)
    counts = np.exp(8 * rng.standard_normal(12)) * (rng.random(12) < 0.7)
    deaths = rng.exponential(size=12)
    widths, speeds = np.exp(rng.standard_normal(13)), 5 * rng.standard_normal(13)
    change, below, above, pace = jax.device_get(rough_flow(widths, counts, speeds, deaths))
    assert (counts + change / pace >= -1e-14 * counts).all()
    assert below >= 0 and above >= 0
    lost = below + above + deaths @ counts
    assert change.sum() == pytest.approx(-lost, abs=1e-12 * pace * counts.sum())


def test_ends_let_individuals_out_or_hold_them_and_say_so():
    @jax.jit
    def ends(growth):
        n = Distribution(Grid.uniform(0, 8, 8), jnp.ones(8))
        kinds = ("open", "closed", "gather")
        flows = [transport(n, growth=growth, lower=kind, upper=kind) for kind in kinds]
        return jnp.array([[f.change.sum(), f.out_below, f.out_above, f.spill] for f in flows])

    held = [[0, 0, 0, 7.5 / 32], [0, 0, 0, 0]]
    np.testing.assert_allclose(ends(2.0), [[-2, 0, 2, 0], *held], atol=1e-12)
    held[0][3] = 1 / 8
    np.testing.assert_allclose(ends(-2.0), [[-2, 2, 0, 0], *held], atol=1e-12)


@pytest.mark.parametrize("kind", GRIDS)
def test_jumps_and_births_keep_their_number_and_mass(kind):
    @jax.jit
    def gains():
        grid = GRIDS[kind](60)
        n = Distribution(grid, 3 * grid.between(1.5, 3.0))
        flows = [
            transport(n, jumps=[Jump.division(2.0, jnp.array([0.3, 0.5]), jnp.array([0.6, 0.4]))]),
            transport(n, jumps=[Jump(2.0, lambda x: x + 0.37)]),
            transport(n, births=5 * grid.at(1.234)),
        ]
        return jnp.array([[f.change.sum(), f.change @ grid.centres, f.spill] for f in flows])

    np.testing.assert_allclose(gains(), [[6, 0, 0], [0, 6 * 0.37, 0], [5, 6.17, 0]], atol=1e-12)


def test_counts_between_any_sizes_converge_and_are_never_negative():
    cuts, errors = np.linspace(0.77, 3.1, 23), []
    within = jax.jit(lambda n: n.within(cuts[:-1], cuts[1:]))
    for cells in (50, 100):
        grid = GRIDS["graded"](cells)
        found = within(Distribution(grid, bell_counts(grid, 0)))
        errors.append(np.abs(found - np.diff(stats.norm.cdf(cuts, 1.7, 0.25))).sum())
    assert order(errors) > 2
    spike = Distribution(grid, np.eye(100)[40])
    assert (np.diff(jax.jit(Distribution.below)(spike, np.linspace(0, 5, 5000))) >= -1e-15).all()


def test_the_time_step_is_of_fourth_order():
    def error(steps):
        y, times = jnp.asarray(1.0), np.linspace(0, 1, steps + 1)
        for t0, t1 in itertools.pairwise(times):
            y = step(t0, t1, y)
        return y - 1 / (1 + np.sin(1.0))

    step = jax.jit(lambda t0, t1, y: ssp.step(lambda t, y: -jnp.cos(t) * y**2, t0, t1, y)[0])
    assert order([error(4), error(8), error(16)]) > 3.8


def test_steps_follow_the_rates_with_one_compilation_and_failures_are_a_status():
    traces = []

    @jax.jit
    def run(k, mu):
        traces.append(k)
        return debjax.simulate(Relaxing(), [0.0, 1.0], parameters={"k": k, "mu": mu})

    slow, fast = run(0.5, 0.1), run(50.0, 0.1)
    n = slow.distribution("n")
    np.testing.assert_allclose(n.counts, bell_counts(n.grid, 1), atol=5e-4)
    assert fast.steps > 10 * slow.steps
    assert fast.outputs["n"].min() >= 0
    assert fast.outputs["N"][1] == pytest.approx(np.exp(-0.1), rel=1e-9)
    for values, status in (((1e9, 0.1), Status.STEP_LIMIT), ((0.5, -1.0), Status.INVALID_INPUT)):
        failed = run(*values)
        assert failed.status == status
        assert np.isnan(failed.outputs["N"]).all()
    assert len(traces) == 1


def test_derivatives_in_both_modes_and_in_batches():
    def spread(k):
        return debjax.simulate(Relaxing(k=k), [1.0]).outputs["sd"][0]

    ks = jnp.array([0.3, 0.5])
    for transform in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.vmap(transform(spread))(ks), -0.25 * np.exp(-ks), rtol=5e-3)
    gradient_checker(Relaxing(), [0.5, 1, 2], ["N", "sd"], ["k", "L", "mu"])(
        {"k": 0.5, "L": 2.0, "mu": 0.1}
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grid.uniform(0, 1, 3), "8 to 10000"),
        (lambda: Grid([1.0]), "two or more edges"),
        (lambda: Distribution(Grid([0, 1, 2]), [1.0]), "one count for each"),
        (lambda: transport(Distribution(Grid([0, 1]), [1.0]), upper="opne"), '"open"'),
        (lambda: debjax.simulate(Relaxing(), [1], solver=debjax.Rodas4()), "solver of its own"),
        (lambda: debjax.model("rotifer", cells=2.5), "whole number"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_division_gives_two_daughters_however_many_ways_there_are():
    assert Jump.division(1.0, jnp.array([0.3, 0.4, 0.5])).copies.sum() == pytest.approx(2)


def test_edges_that_fall_are_refused():
    with pytest.raises(InputError, match="must rise"):
        Grid([2, 1, 0])
