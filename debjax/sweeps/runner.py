"""One run of a sweep as a pure function of its values, and many at once on a device."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from debjax.errors import InputError
from debjax.inference.experiment import Experiment
from debjax.inference.programs import Program
from debjax.numerics.llvm import LANES
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.run import Run
from debjax.simulation.solve import solve
from debjax.support.trees import with_row
from debjax.sweeps.summaries import REGIME, TRAJECTORY, regime
from debjax.sweeps.tallies import over_cycles, summary, with_tallies

type Kept = dict[str, Any]
type OwnSummary = Callable[[Array, Mapping[str, Array]], Any]

# The keys of a run's results, besides those of its outputs.
STATUS = "status"
BREACHED = "breached"  # whether a constraint of the model was violated
SPILL = "spill"  # the greatest truncation of a population by the ends of its grid
GRADIENT = "gradient."  # the prefix for the derivatives of a result

_BYTES_IN_A_BATCH = 2**25  # a vectorised batch may take eight times this
_MOST_IN_A_LOOP = 64  # runs in a batch that takes them one after another
_MOST_LANES = 4096  # runs in a vectorised batch


class Runner(eqx.Module):
    """One run of a sweep, as a function of the values that the sweep sets.

    Attributes:
        experiment: The experiment to run.
        values: The values of its free parameters, on their natural scale.
        integrator: The solver's settings.
        times: The output times.
        names: The names that each run sets.
        outputs: The outputs of which something is kept.
        keep: What to keep: the trajectory, the regime, or summaries by name or as functions.
        by: The names with respect to which the results are differentiated, in forward mode.
        lead: The index of the event that makes a run's cycle, if the experiment has events.
    """

    experiment: Experiment
    values: Float[Array, " unknowns"]
    integrator: Integrator
    times: Float[np.ndarray, " times"]
    names: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    keep: tuple[str | OwnSummary, ...] = eqx.field(static=True)
    by: tuple[str, ...] = eqx.field(static=True, default=())
    lead: int | None = eqx.field(static=True, default=None)

    def __call__(self, row: Float[Array, " names"]) -> Kept:
        """Solve with this value for each of `names`, and return the results and the status."""
        settings = dict(zip(self.names, row, strict=True))
        if not self.by:
            kept, diagnostics = self._run(settings)
            return kept | diagnostics
        defaults = self.experiment.constants(self.values)

        def shifted(point: Array) -> tuple[Kept, tuple[Kept, Kept]]:
            kept, diagnostics = self._run(settings | dict(zip(self.by, point, strict=True)))
            return kept, (kept, diagnostics)

        point = jnp.array(
            [settings[name] if name in settings else defaults[name] for name in self.by]
        )
        jacobians, (kept, diagnostics) = jax.jacfwd(shifted, has_aux=True)(point)
        jacobians = {
            k: jnp.where(jnp.isnan(kept[k])[..., None], jnp.nan, x) for k, x in jacobians.items()
        }
        return (
            kept | {GRADIENT + name: jacobian for name, jacobian in jacobians.items()} | diagnostics
        )

    def layout(self) -> dict[str, jax.ShapeDtypeStruct]:
        """Return the shape and type of each result of one run."""
        return eqx.filter_eval_shape(Runner.__call__, self, jnp.zeros(len(self.names)))

    def obstacle(self) -> str | None:
        """Return why XLA solves the runs, or `None` if LLVM does."""
        return self.integrator.obstacle or eqx.filter_eval_shape(_obstacle, self)

    def with_integrator(self, integrator: Integrator) -> "Runner":
        """Return a copy of this runner with other solver settings."""
        return dataclasses.replace(self, integrator=integrator)

    def _run(self, settings: Mapping[str, Array]) -> tuple[Kept, Kept]:
        """Return the results that can be differentiated, and the diagnostics that cannot."""
        experiment = self.experiment.setting(settings)
        t = jnp.asarray(self.times)
        constants = experiment.constants(self.values)
        run = experiment.run(constants, self.integrator)
        (solved,) = solve([self._tallied(run)], [t], self.integrator)
        outputs = solved.outputs
        kept = {}
        diagnostics: Kept = {STATUS: solved.status.astype(jnp.int8)}
        for what in self.keep:
            if what == TRAJECTORY:
                kept |= {name: outputs[name] for name in self.outputs}
            elif what == REGIME:
                states, start = run.model.states(), run.starting()
                pairs = [over_cycles(outputs, name) for name in states]
                trajectories, varies = map(jnp.stack, zip(*pairs, strict=True))
                starts = [
                    jnp.sum(jnp.asarray(start[name])) if states[name].grid is None else 0.0
                    for name in states
                ]
                can_vanish = [state.positive and not state.hidden for state in states.values()]
                found = regime(t, trajectories, jnp.array(starts), can_vanish, varies)
                diagnostics[REGIME] = jnp.where(solved.ok, found, -1)
            elif isinstance(what, str):
                names = (k for k in self.outputs if what != "period" or outputs[k].ndim == 1)
                kept |= {f"{name}.{what}": summary(what, t, outputs, name) for name in names}
            else:
                kept |= _user_summary(what, t, experiment.scope(constants, solved), solved.status)
        if solved.breaches:
            diagnostics[BREACHED] = jnp.array([*solved.breaches.values()]).any().astype(jnp.int8)
        if solved.spill:
            diagnostics[SPILL] = jnp.array([*solved.spill.values()]).max()
        return kept, diagnostics

    def _tallied(self, run: Run) -> Run:
        """Return the run with whatever its summaries need in order to see between its times."""
        if self.lead is None:
            return run
        wanted = {what: self.outputs for what in self.keep if isinstance(what, str)}
        if REGIME in wanted:
            wanted[REGIME] = tuple(run.model.states())
        return with_tallies(run, self.times[0], wanted, self.lead)


@eqx.filter_jit  # which remembers the answer for each kind of sweep
def _obstacle(runner: Runner) -> str | None:
    experiment = runner.experiment.setting(dict.fromkeys(runner.names, jnp.ones(())))
    return experiment.obstacle(experiment.constants(runner.values), runner.integrator)


def _user_summary(function: OwnSummary, t: Array, scope: Mapping[str, Any], status: Array) -> Kept:
    """Evaluate a summary that the user wrote, with NaN for its values if the solve failed."""
    found = function(t, scope)
    name = getattr(function, "__name__", "summary")
    if isinstance(found, Mapping):
        named = found
    else:
        named = {name if name.isidentifier() else "summary": found}
    for key, value in named.items():
        if not (isinstance(key, str) and key.isidentifier()) or jnp.ndim(value):
            raise InputError("it must return one number, or a dict of numbers with plain names.")
    return {k: jnp.where(status == Status.OK, x, jnp.nan).astype(float) for k, x in named.items()}


def batch(runner: Runner, rows: Float[Array, "width names"], count: Any, vectorised: bool) -> Kept:
    """Run all the `rows` under `vmap` if `vectorised` is true, or else the first `count` in a loop.

    On a CPU, XLA is fastest with the loop, in which each run takes only the steps that it needs.
    """
    if vectorised:
        return jax.vmap(runner)(rows)
    blank = jax.tree.map(lambda x: jnp.zeros((len(rows), *x.shape), x.dtype), runner.layout())
    return jax.lax.fori_loop(0, count, lambda i, kept: with_row(kept, i, runner(rows[i])), blank)


_batch = eqx.filter_jit(batch)


@dataclasses.dataclass(frozen=True)
class Batcher:
    """A runner for any number of rows, in batches of one fixed size.

    Every batch goes through one compiled function, so no result depends on the number of rows.

    Attributes:
        runner: The function for one run.
        vectorised: Whether a batch is vectorised with `vmap`.
        width: The number of runs in a batch that XLA solves.
    """

    runner: Runner
    vectorised: bool
    width: int

    @classmethod
    def of(cls, runner: Runner, vectorised: bool, runs: int, bytes_a_run: int) -> "Batcher":
        """Return a batcher whose batches fit a fixed budget of memory."""
        if vectorised:
            most = min(_MOST_LANES, 2 ** math.ceil(math.log2(max(runs, 8))))
            memory = 8 * _BYTES_IN_A_BATCH
        else:
            most = _MOST_IN_A_LOOP
            memory = _BYTES_IN_A_BATCH
        return cls(runner, vectorised, width=max(min(memory // bytes_a_run, most), 1))

    def __call__(self, rows: Float[np.ndarray, "runs names"], device: Any = None) -> Kept:
        """Return the results of all the rows, stacked along a leading axis."""
        runner = self.runner.with_integrator(self.runner.integrator.forward_only())
        if not (self.vectorised or runner.obstacle()):
            width = 1 if runner.integrator.is_explicit else LANES
            return Program(Runner.__call__, runner, width)(rows, threads=False)
        arrays, static = eqx.partition(runner, eqx.is_array)
        runner = eqx.combine(jax.device_put(arrays, device), static)
        pieces = []
        for first in range(0, len(rows), self.width):
            batch_rows = rows[first : first + self.width]
            # A run of NaN is refused before its first step.
            padded = np.pad(
                batch_rows, ((0, self.width - len(batch_rows)), (0, 0)), constant_values=np.nan
            )
            found = _batch(
                runner, jax.device_put(padded, device), np.asarray(len(batch_rows)), self.vectorised
            )
            pieces.append((found, len(batch_rows)))
        return {
            name: np.concatenate([np.asarray(found[name])[:count] for found, count in pieces])
            for name in pieces[0][0]
        }
