"""The time from which equations that read the clock no longer change, as after a lag."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.conservation import ConservationLaw
from debjax.jax_internals.jaxprs import depends_on_arguments
from debjax.simulation.run import Run

# The equations are compared over windows of time, each this many times as long as the one before.
_WIDENING = 4
_WINDOWS = np.arange(-3, 10)
# The time that is used is so many windows later than needed, to suit other values of a lag too.
_MARGIN = 2
_TIMES = 512  # in each window
_POINTS = 4  # the random states at which they are compared
_GOLDEN = (5**0.5 - 1) / 2


def reads_time(system: AutonomousSystem) -> bool:
    """Return whether the rates, or what the events do, may depend on the time."""
    return depends_on_arguments(lambda t: _behaviour(system, t, system.start), system.system.run.t0)


def late_time(system: AutonomousSystem, period: float | None = None) -> float | None:
    """Return a time from which the equations no longer change, or `None` if they always do.

    With a `period`, they may go on repeating with it, and the time is a whole number of periods
    after the start: none, if they repeat from the first. They are compared at thousands of
    irregular times, which cannot prove it.
    """
    t0 = float(system.system.run.t0)
    phases = np.sort(np.arange(1, _TIMES + 1) * _GOLDEN % 1)
    if period is None:
        starts = system.model.duration * float(_WIDENING) ** _WINDOWS
        times, tolerance = starts[:, None] * (1 + (_WIDENING - 1) * phases), 1e-11
    else:
        counts = _WIDENING ** (_WINDOWS - _WINDOWS[0])[:-2]
        # Each phase is tried in another period, so that a change from one to the next is seen.
        later = np.floor(counts[:, None] * (1 + (_WIDENING - 1) * (np.arange(_TIMES) * 2**0.5 % 1)))
        starts, times, tolerance = period * counts, period * (later + phases), 1e-6
    values = np.asarray(_sampled(system, _behaviour, t0 + times.ravel()))
    values = values.reshape(*times.shape, -1)
    finite = np.isfinite(values[0]).all(axis=0)
    values = values[..., finite]
    # A formula such as exp(t) / (1 + exp(t)) settles long before it overflows.
    usable = int(np.cumprod(np.isfinite(values).all(axis=(1, 2))).sum())
    if usable < 2:
        return None
    values = values[:usable]
    final = values[-1, -1:] if period is None else values[-1]
    allowed = tolerance * np.abs(final).max(axis=0) + 1e-16 * np.abs(values[0]).max(axis=0)
    settled = int(np.cumprod((np.abs(values - final) <= allowed).all(axis=(1, 2))[::-1]).sum())
    if settled < 2 and (period is not None or usable == len(starts) or not settled):
        return None
    if period is not None and settled == usable:
        first = np.asarray(
            _sampled(system, _behaviour, t0 + np.resize(period * phases, times.size))
        )
        if (np.abs(first[:_TIMES].reshape(_TIMES, -1)[:, finite] - final) <= allowed).all():
            return t0
    return t0 + float(starts[min(usable - settled + _MARGIN, usable - 1)])


def always_conserved(system: AutonomousSystem, law: ConservationLaw, late: float) -> bool:
    """Return whether a total that is conserved from the `late` time on was so from the start."""
    t0, coefficients = float(system.system.run.t0), jnp.array(law.coefficients)

    def drift(system: AutonomousSystem, t: Array, x: Array) -> Array:
        gradient = jax.grad(lambda x: law.total(system.amounts(x), coefficients))(x)
        flows = gradient * _rates(system, t, x)
        return jnp.atleast_1d(jnp.abs(flows.sum()) > 1e-7 * jnp.abs(flows).sum())

    times = t0 + (late - t0) * np.append(0.0, np.geomspace(1e-9, 1, 8 * _TIMES))
    return not np.asarray(_sampled(system, drift, times)).any()


def steadily_changing(system: AutonomousSystem) -> list[str]:
    """Return the states that change at one rate whatever the states are, as a fed volume does."""
    structured = system.system

    def independent(system: AutonomousSystem) -> list[str]:
        own, t0 = system.system, system.system.run.t0
        return [
            name
            for name in system.free
            if not depends_on_arguments(lambda y, k=name: own.rates(t0, y, t0)[k], own.start)
        ]

    if not (names := eqx.filter_eval_shape(independent, system)):
        return []
    rates = np.asarray(_sampled(system, _rates, np.atleast_1d(structured.run.t0)))[0, 0]
    # A pool that only drains stops when it is empty.
    moving = np.where(system.layout.positive, rates > 0, np.abs(rates) > 0)
    return [name for name in names if moving[system.slices[name]].any()]


def starting_at(run: Run, time: float | None) -> Run:
    """Return the run with its clock started at this `time`, if one is given."""
    return run if time is None else eqx.tree_at(lambda own: own.t0, run, jnp.asarray(time, float))


def _rates(system: AutonomousSystem, t: Array, x: Array) -> Array:
    return system.pack(system.system.rates(t, system.unpack(x), t))


def _behaviour(system: AutonomousSystem, t: Array, x: Array) -> Array:
    """Return all that decides the course from `x` at the time `t`, but for the events' clocks."""
    structured, y, parts = system.system, system.unpack(x), [_rates(system, t, x)]
    if count := len(structured.run.events):
        after, _ = structured.after_events(t, y, jnp.ones(count, bool), jnp.zeros(count))
        parts.append(system.pack(after))
    for event in (one for one in structured.run.events if one.when is not None):
        alone = eqx.tree_at(lambda own: own.run.events, structured, (event,))
        parts.append(alone.triggers(t, y, t))
    return jnp.concatenate(parts)


@eqx.filter_jit
def _sampled(
    system: AutonomousSystem,
    function: Callable[[AutonomousSystem, Array, Array], Array],
    times: Float[np.ndarray, " times"],
) -> Float[Array, "times points _"]:
    """Evaluate a function at each time, at a few states that are spread about the start."""
    factors = np.exp(2 * np.random.default_rng(0).standard_normal((_POINTS, len(system.start))))
    points = (1.1 * system.start + 0.1 * system.scale) * np.vstack([factors[:1] ** 0, factors[1:]])
    return jax.lax.map(lambda t: jax.vmap(lambda x: function(system, t, x))(points), times)
