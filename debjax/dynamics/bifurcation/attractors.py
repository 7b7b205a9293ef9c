"""Finding the attracting cycle that a culture reaches from near an unstable equilibrium."""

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
_ROUNDS = 14  # the most runs in one search, each of which continues the one before
_MOST_STEPS = 30_000  # the search is given up after a run by LSODA with more steps
_SAMPLES = 4000  # the output times in a run on a grid


class Observed(NamedTuple):
    """The last cycle of a long run: its period, and the outputs at times within it."""

    period: float
    times: np.ndarray
    outputs: dict[str, np.ndarray]


def may_oscillate(equilibrium: Equilibrium) -> bool:
    """Return whether an equilibrium may lie inside a limit cycle.

    That is taken to be so if it is isolated and has two or more unstable directions.
    """
    return bool(equilibrium.spectrum.unstable_directions >= 2) and equilibrium.isolated


def cycle_around(equilibrium: Equilibrium) -> Orbit | Observed | str:
    """Find an attracting cycle among the present states, or return why none was found.

    Near a supercritical Hopf point the normal form gives the first guess. Otherwise the model is
    integrated by LSODA until it nearly returns to a Poincare section. Either guess is refined by
    collocation. A model with a grid is only simulated, and gives an `Observed` cycle.
    """
    if equilibrium.face.problem.transform.layout.spans:
        return _observed(equilibrium)
    root, shape, cubic, _ = normal_form(
        equilibrium.face, equilibrium.point, equilibrium.spectrum.own[0]
    )
    if root.imag and cubic < 0:  # near a Hopf point a run would take too long to settle
        size = 4 * np.sqrt(root.real / -cubic) * np.abs(shape).max()
        orbit = refined(ellipse(equilibrium, root.imag, shape, size)) if size < 0.5 else None
        if orbit is not None and orbit.attracts:
            return orbit
    face = equilibrium.face
    n = len(shape)
    place = face.place(equilibrium.point)
    present = face.present

    def linear(u: np.ndarray) -> Linearisation:
        place[present] = u
        return face.problem.linear(place, face.mask)

    def escapes(_: float, u: np.ndarray) -> float:
        return (u - equilibrium.point[:n]).max() - 50

    escapes.terminal = True  # pyright: ignore[reportFunctionMemberAccess]
    u = equilibrium.point[:n] + 0.1 * np.real(shape) / np.abs(np.real(shape)).max()
    duration = 30 / abs(root)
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
        u = run.y[:, -1]
        late = run.y[:, run.t > duration / 2]
        duration = 1.6 * duration
        # A state that falls for ever is dying out.
        if ((np.ptp(late, axis=1) < 1e-4) | (u < -1e4)).all():
            return SETTLES
        for first, last in _returns(run.t, run.y.T):
            steps = run.t[(run.t > first) & (run.t < last)]
            edges = np.concatenate([[first], steps[3 :: max(4, len(steps) // 200)], [last]])
            mesh = Mesh((edges - first) / (last - first))
            values = run.sol(first + (last - first) * mesh.times.ravel()).T
            orbit = refined(Orbit.of(face, mesh, values, last - first, equilibrium.point[n:]))
            if orbit is not None and orbit.attracts:
                return _once_round(orbit)
        if len(run.t) > _MOST_STEPS:
            break
    return _IRREGULAR


def _once_round(orbit: Orbit) -> Orbit:
    """Reduce an orbit that goes round the same cycle several times to a single turn.

    A run that is still settling may first seem to repeat after several turns.
    """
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
    """Return the time spans of up to four near returns to a Poincare section, shortest first.

    The section is an upward crossing of a level by the state that varies most. Each span ends at
    the last crossing, and begins at an earlier one whose states differ from it by less than the
    fraction `within` of that state's range.
    """
    late = values[times > times[-1] / 3]
    widest = np.ptp(late, axis=0).argmax()
    above = values[:, widest] - (0.3 * late[:, widest].min() + 0.7 * late[:, widest].max())
    before = np.flatnonzero((above[:-1] < 0) & (above[1:] >= 0))[-9:]
    shares = above[before] / (above[before] - above[before + 1])
    when = times[before] + shares * np.diff(times)[before]
    states = values[before] + shares[:, None] * np.diff(values, axis=0)[before]
    distances = np.abs(states[:-1] - states[-1:]).max(axis=1, initial=0.0)
    near = np.flatnonzero(distances < within * np.ptp(late[:, widest]))[::-1]
    return [(when[i], when[-1]) for i in near[:4]]


def _observed(equilibrium: Equilibrium) -> Observed | str:
    """Simulate a model with a grid for dozens of cycles at a time, until two runs end alike."""
    face, problem = equilibrium.face, equilibrium.face.problem
    z = face.place(equilibrium.point)
    x = np.where(
        face.mask, 0.0, problem.transform.states(*map(jnp.asarray, (z[: problem.size], face.mask)))
    )
    if not problem.balances:
        x = x * (1 + 0.05 * (np.arange(len(x)) > 0))
    times = np.linspace(0, 150 / abs(equilibrium.spectrum.own[0]), _SAMPLES)
    earlier = np.inf
    for _ in range(_ROUNDS):
        x, outputs = problem.call(_run, z, x, times)
        table = np.array([outputs[name] for name in problem.slices]).T
        if not np.isfinite(table).all():
            return "the run from near it fails"
        table = table / (np.abs(table).max(axis=0) + 1e-300)
        amplitudes = np.ptp(table[-_SAMPLES // 3 :], axis=0)
        if amplitudes.max() < 1e-5:
            return "the run on the grid settles, so the grid is too coarse to show the cycle"
        if (spans := _returns(times, table, 2e-3)) and np.allclose(amplitudes, earlier, 5e-3, 1e-9):
            first, last = spans[0]
            kept = (times >= first) & (times <= last)
            outputs = {name: outputs[name][kept] for name in problem.output_names}
            return Observed(last - first, times[kept] - first, outputs)
        earlier = amplitudes
    return _IRREGULAR


def _run(problem: ContinuationProblem, z: Array, x: Array, times: Array) -> tuple[Array, Any]:
    autonomous = problem.model_at(z, jnp.asarray(problem.constants))
    t0 = autonomous.system.run.t0
    with jax.ensure_compile_time_eval():
        integrator = Integrator(1e-6, CflSolver(), max_steps=2**21)
    # Round-off leaves an equilibrium's empty cells just below 0, where no run may start.
    start = autonomous.system.floored(autonomous.unpack(x))
    states = explicit_solve(
        autonomous.system, start, t0, t0 + times, integrator, valid=True
    ).states_or_nan
    trajectory = jax.vmap(autonomous.pack)(states)
    return trajectory[-1], jax.vmap(lambda x: single_numbers(autonomous.outputs(x)))(trajectory)
