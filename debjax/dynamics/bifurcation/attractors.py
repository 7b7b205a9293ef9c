"""The cycle that a culture goes to from near an unstable equilibrium."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
from jaxtyping import Array

from debjax.dynamics.bifurcation.cycles import Orbit, ellipse, refined
from debjax.dynamics.bifurcation.normal_form import normal_form
from debjax.dynamics.equilibria.search import Equilibrium
from debjax.dynamics.problem import ContinuationProblem, Linearisation, single_numbers
from debjax.numerics.nonlinear.collocation import Mesh
from debjax.numerics.ode.cfl import CflSolver
from debjax.numerics.ode.explicit import explicit_solve
from debjax.numerics.ode.options import Integrator

SETTLES = "the culture moves on to another equilibrium"
UNBOUNDED = "a state grows without bound"
_IRREGULAR = "the run does not repeat itself, so it may be chaotic or very slow to settle"
_ROUNDS, _MOST_STEPS, _SAMPLES = 14, 30_000, 4000


class Observed(NamedTuple):
    """The last cycle of a long run."""

    period: float
    times: np.ndarray
    outputs: dict[str, np.ndarray]


def may_oscillate(rest: Equilibrium) -> bool:
    """Whether disturbances grow in a plane, as they do inside a cycle."""
    return bool(rest.spectrum.unstable_directions >= 2) and rest.isolated


def cycle_around(rest: Equilibrium) -> Orbit | Observed | str:
    """An attracting cycle among the states that are present, or why none was found."""
    if rest.face.family.chart.layout.spans:
        return _observed(rest)
    root, shape, cubic, _ = normal_form(rest.face, rest.point, rest.spectrum.own[0])
    if root.imag and cubic < 0:  # near a Hopf point a run would take too long to settle
        size = 4 * np.sqrt(root.real / -cubic) * np.abs(shape).max()
        orbit = refined(ellipse(rest, root.imag, shape, size)) if size < 0.5 else None
        if orbit is not None and orbit.attracts:
            return orbit
    face, n = rest.face, len(shape)
    place, present = face.place(rest.point), face.present

    def linear(u: np.ndarray) -> Linearisation:
        place[present] = u
        return face.family.linear(place, face.mask)

    def escapes(_: float, u: np.ndarray) -> float:
        return (u - rest.point[:n]).max() - 50

    escapes.terminal = True  # pyright: ignore[reportFunctionMemberAccess]
    u, duration = (
        rest.point[:n] + 0.1 * np.real(shape) / np.abs(np.real(shape)).max(),
        30 / abs(root),
    )
    for _ in range(_ROUNDS):
        run = scipy.integrate.solve_ivp(
            lambda _, u: linear(u).velocity[present],
            (0, duration),
            u,
            "LSODA",
            dense_output=True,
            jac=lambda _, u: face.own(linear(u))[1][:, :n],
            events=escapes,
            rtol=1e-9,
            atol=1e-6,
        )
        if run.status == 1:
            return UNBOUNDED
        if not run.success or not np.isfinite(run.y).all():
            return "the run from near it fails"
        u, duration, late = run.y[:, -1], 1.6 * duration, run.y[:, run.t > duration / 2]
        # A state that falls for ever is dying out.
        if ((np.ptp(late, axis=1) < 1e-4) | (u < -1e4)).all():
            return SETTLES
        for first, last in _returns(run.t, run.y.T):
            steps = run.t[(run.t > first) & (run.t < last)]
            edges = np.concatenate([[first], steps[3 :: max(4, len(steps) // 200)], [last]])
            mesh = Mesh((edges - first) / (last - first))
            values = run.sol(first + (last - first) * mesh.times.ravel()).T
            orbit = refined(Orbit.of(face, mesh, values, last - first, rest.point[n:]))
            if orbit is not None and orbit.attracts:
                return _once_round(orbit)
        if len(run.t) > _MOST_STEPS:
            break
    return _IRREGULAR


def _once_round(orbit: Orbit) -> Orbit:
    """A run that is still settling may first seem to repeat after several turns."""
    for turns in range(8, 1, -1):
        later = orbit.mesh.at(orbit.values, orbit.mesh.times + 1 / turns)
        if np.abs(later - orbit.values).max() < 1e-5 * orbit.size:
            edges = turns * orbit.mesh.edges
            mesh = Mesh(np.append(edges[edges < 0.999], 1.0))
            values = orbit.mesh.at(orbit.values, mesh.times / turns)
            single = Orbit.of(orbit.face, mesh, values, orbit.period / turns, orbit.place)
            return refined(single) or single
    return orbit


def _returns(
    times: np.ndarray, values: np.ndarray, within: float = 0.1
) -> list[tuple[float, float]]:
    """Spans that end at the last rise through a level, and begin at a state much like that."""
    late = values[times > times[-1] / 3]
    widest = np.ptp(late, axis=0).argmax()
    above = values[:, widest] - (0.3 * late[:, widest].min() + 0.7 * late[:, widest].max())
    before = np.flatnonzero((above[:-1] < 0) & (above[1:] >= 0))[-9:]
    shares = above[before] / (above[before] - above[before + 1])
    when = times[before] + shares * np.diff(times)[before]
    states = values[before] + shares[:, None] * np.diff(values, axis=0)[before]
    misses = np.abs(states[:-1] - states[-1:]).max(axis=1, initial=0.0)
    near = np.flatnonzero(misses < within * np.ptp(late[:, widest]))[::-1]
    return [(when[i], when[-1]) for i in near[:4]]


def _observed(rest: Equilibrium) -> Observed | str:
    """On a grid, by runs of some dozens of cycles until two in a row end alike."""
    face, family = rest.face, rest.face.family
    z = face.place(rest.point)
    x = np.where(
        face.mask, 0.0, family.chart.states(*map(jnp.asarray, (z[: family.size], face.mask)))
    )
    if not family.balances:
        x = x * (1 + 0.05 * (np.arange(len(x)) > 0))
    times, earlier = np.linspace(0, 150 / abs(rest.spectrum.own[0]), _SAMPLES), np.inf
    for _ in range(_ROUNDS):
        x, outputs = family.call(_run, z, x, times)
        table = np.array([outputs[name] for name in family.slices]).T
        if not np.isfinite(table).all():
            return "the run from near it fails"
        table = table / (np.abs(table).max(axis=0) + 1e-300)
        swings = np.ptp(table[-_SAMPLES // 3 :], axis=0)
        if swings.max() < 1e-5:
            return "the run on the grid settles, so the grid is too coarse to show the cycle"
        if (spans := _returns(times, table, 2e-3)) and np.allclose(swings, earlier, 5e-3, 1e-9):
            first, last = spans[0]
            kept = (times >= first) & (times <= last)
            outputs = {name: outputs[name][kept] for name in family.output_names}
            return Observed(last - first, times[kept] - first, outputs)
        earlier = swings
    return _IRREGULAR


def _run(family: ContinuationProblem, z: Array, x: Array, times: Array) -> tuple[Array, Any]:
    flat = family.model_at(z, jnp.asarray(family.constants))
    t0 = flat.system.run.t0
    with jax.ensure_compile_time_eval():
        integrator = Integrator(1e-6, CflSolver(), 2**21)
    states = explicit_solve(flat.system, flat.unpack(x), t0, t0 + times, integrator, True).states
    course = jax.vmap(flat.pack)(states)
    return course[-1], jax.vmap(lambda x: single_numbers(flat.outputs(x)))(course)
