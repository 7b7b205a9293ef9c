"""Each contestant's ways to solve a problem and to find its gradient."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

from debjax.numerics.ode.options import Integrator
from debjax.study.study import compiled_of
from race.amici_peer import Compiled
from race.problems import Problem


class Entry(NamedTuple):
    """`at` takes a tolerance, and returns a call that does the `task`: a solve or a gradient."""

    who: str
    how: str
    task: str
    at: Callable[[float], Callable[[], Any]]


def own(problem: Problem, method: str = "") -> Iterator[Entry]:
    """By default, or with a study's `method`."""
    usual, vector = compiled_of(problem.study).problem, problem.study.start
    chosen = (
        usual.with_integrator(Integrator(1e-6, getattr(diffrax, method)())) if method else usual
    )
    names, density = [one.observes.text for one in usual.observations], chosen.density

    def at(tree: Any, tolerance: Any) -> Any:
        return eqx.tree_at(lambda tree: tree.integrator.tolerance, tree, tolerance)

    def solve(vector: Any, tolerance: Any) -> Any:
        outputs = at(chosen, tolerance).trajectory(vector, 0, problem.times).outputs
        return jnp.stack([outputs[name] for name in names], axis=1)

    gradient = jax.grad(lambda vector, tolerance: -at(density, tolerance)(vector).log_density)
    who = f"debjax with {method}" if method else "debjax"
    yield from _compiled(who, method or "Rodas4", solve, gradient, vector)


def stock_states(problem: Problem, logs: Any, tolerance: Any, method: str, room: int) -> Any:
    """With enough checkpoints that the adjoint repeats no step."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, p: jnp.stack(problem.rates(y, p))),
        getattr(diffrax, method)(),
        0.0,
        problem.times[-1],
        None,
        jnp.asarray(problem.start),
        jnp.exp(logs),
        saveat=diffrax.SaveAt(ts=problem.times),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance / 1e3),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=room),
        max_steps=room,
        throw=False,
    ).ys[:, : len(problem.sds)]


def stock_diffrax(problem: Problem, method: str, room: int) -> Iterator[Entry]:
    present, observed = ~np.isnan(problem.observed), np.nan_to_num(problem.observed)

    def solve(logs: Any, tolerance: Any) -> Any:
        return stock_states(problem, logs, tolerance, method, room)

    def objective(logs: Any, tolerance: Any) -> Any:
        return jnp.sum((present * (solve(logs, tolerance) - observed) / problem.sds) ** 2) / 2

    yield from _compiled("diffrax", method, solve, jax.grad(objective), jnp.log(problem.values))


def _compiled(who: str, how: str, solve: Any, gradient: Any, vector: Any) -> Iterator[Entry]:
    for task, function in (("solve", jax.jit(solve)), ("gradient", jax.jit(gradient))):

        def at(tolerance: float, function: Any = function) -> Callable[[], Any]:
            given = jnp.asarray(tolerance, float)
            return lambda: function(vector, given).block_until_ready()

        yield Entry(who, how, task, at)


def scipy(problem: Problem) -> Iterator[Entry]:
    times, values = np.append(0, problem.times), problem.values.tolist()

    def solve(tolerance: float) -> np.ndarray:
        options = {"rtol": tolerance, "atol": tolerance / 1e3, "mxstep": 5000}
        found = odeint(
            lambda y, _: problem.rates(y.tolist(), values), problem.start, times, **options
        )
        return found[1:, : len(problem.sds)]

    yield Entry("SciPy", "odeint", "solve", lambda tolerance: functools.partial(solve, tolerance))
    yield Entry(
        "SciPy",
        "odeint, sensitivities",
        "gradient",
        lambda t: lambda: problem.by_sensitivities(t)[1],
    )


def amici(compiled: Compiled) -> Iterator[Entry]:
    for method, linear in itertools.product(("none", "forward", "adjoint"), ("dense", "KLU")):

        def at(tolerance: float, method: str = method, linear: str = linear) -> Callable[[], Any]:
            keep = "observables_likelihood" if method == "none" else "likelihood"
            run = functools.partial(compiled.run, compiled.solver(tolerance, method, linear, keep))
            usual = compiled.usual
            return lambda: run(usual).y if method == "none" else -run(usual).sllh

        solving = method == "none"
        how = linear if solving else f"{method}, {linear}"
        yield Entry("AMICI", how, "solve" if solving else "gradient", at)
