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
from debjax.simulation.solve import solve, solver_obstacle
from debjax.support.trees import with_row
from debjax.sweeps.summaries import REGIME, SUMMARIES, TRAJECTORY, regime

type Kept = dict[str, Any]
type OwnSummary = Callable[[Array, Mapping[str, Array]], Any]

STATUS, BREACHED, SPILL, GRADIENT = "status", "breached", "spill", "gradient."
_BYTES_IN_A_BATCH, _MOST_IN_A_LOOP, _MOST_LANES = 2**25, 64, 4096


class Runner(eqx.Module):
    """All that a run needs besides its own values.

    Attributes:
        values: of the experiment's unknowns, on their natural scale.
        names: of what each run sets.
        outputs: those of which to keep something.
        keep: what to keep of each: the trajectory, or summaries by name or as functions.
        by: the names by which to differentiate.
    """

    experiment: Experiment
    values: Float[Array, " unknowns"]
    integrator: Integrator
    times: Float[np.ndarray, " times"]
    names: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    keep: tuple[str | OwnSummary, ...] = eqx.field(static=True)
    by: tuple[str, ...] = eqx.field(static=True, default=())

    def __call__(self, row: Float[Array, " names"]) -> Kept:
        """What is kept of the run with these values, and its status."""
        own = dict(zip(self.names, row, strict=True))
        if not self.by:
            kept, marks = self._run(own)
            return kept | marks
        usual = self.experiment.constants(self.values)

        def shifted(point: Array) -> tuple[Kept, tuple[Kept, Kept]]:
            kept, marks = self._run(own | dict(zip(self.by, point, strict=True)))
            return kept, (kept, marks)

        point = jnp.array([own[name] if name in own else usual[name] for name in self.by])
        slopes, (kept, marks) = jax.jacfwd(shifted, has_aux=True)(point)
        slopes = {
            k: jnp.where(jnp.isnan(kept[k])[..., None], jnp.nan, x) for k, x in slopes.items()
        }
        return kept | {GRADIENT + name: slope for name, slope in slopes.items()} | marks

    def layout(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape of each thing that is kept of one run."""
        return eqx.filter_eval_shape(Runner.__call__, self, jnp.zeros(len(self.names)))

    def obstacle(self) -> str | None:
        """Why XLA solves the runs, or `None` if LLVM does, a few at a time in SIMD lanes."""
        return self.integrator.obstacle or eqx.filter_eval_shape(_obstacle, self)

    def with_integrator(self, integrator: Integrator) -> "Runner":
        """The same, solved differently."""
        return dataclasses.replace(self, integrator=integrator)

    def _run(self, own: Mapping[str, Array]) -> tuple[Kept, Kept]:
        experiment, t = self.experiment.setting(own), jnp.asarray(self.times)
        constants = experiment.constants(self.values)
        run = experiment.run(constants)
        (solved,) = solve([run], [t], self.integrator)
        courses, kept = solved.outputs, {}
        marks: Kept = {STATUS: solved.status.astype(jnp.int8)}
        for what in self.keep:
            if what == TRAJECTORY:
                kept |= {name: courses[name] for name in self.outputs}
            elif what == REGIME:
                states, start = run.model.states(), run.starting()
                found = regime(
                    t,
                    jnp.stack([courses[name] for name in states]),
                    jnp.array(
                        [
                            jnp.sum(jnp.asarray(start[name])) if states[name].grid is None else 0.0
                            for name in states
                        ]
                    ),
                    [state.positive and not state.hidden for state in states.values()],
                )
                marks[REGIME] = jnp.where(solved.ok, found, -1)
            elif isinstance(what, str):
                names = (k for k in self.outputs if what != "period" or courses[k].ndim == 1)
                kept |= {f"{name}.{what}": SUMMARIES[what](t, courses[name]) for name in names}
            else:
                kept |= _own_summary(what, t, experiment.scope(constants, solved), solved.status)
        if solved.breaches:
            marks[BREACHED] = jnp.array([*solved.breaches.values()]).any().astype(jnp.int8)
        if solved.spill:
            marks[SPILL] = jnp.array([*solved.spill.values()]).max()
        return kept, marks


@eqx.filter_jit  # which remembers the answer for each kind of sweep
def _obstacle(runner: Runner) -> str | None:
    experiment = runner.experiment.setting(dict.fromkeys(runner.names, jnp.ones(())))
    return solver_obstacle(experiment.run(experiment.constants(runner.values)), runner.integrator)


def _own_summary(function: OwnSummary, t: Array, scope: Mapping[str, Any], status: Array) -> Kept:
    found, name = function(t, scope), getattr(function, "__name__", "summary")
    named = (
        found if isinstance(found, Mapping) else {name if name.isidentifier() else "summary": found}
    )
    for key, value in named.items():
        if not (isinstance(key, str) and key.isidentifier()) or jnp.ndim(value):
            raise InputError("it must return one number, or a dict of numbers with plain names.")
    return {k: jnp.where(status == Status.OK, x, jnp.nan).astype(float) for k, x in named.items()}


def batch(runner: Runner, rows: Float[Array, "width names"], count: Any, lanes: bool) -> Kept:
    """The first `count` of the `rows`: side by side in `lanes`, or else one after another.

    On a CPU, XLA is fastest with the loop, in which each run takes only the steps that it needs.
    """
    if lanes:
        return jax.vmap(runner)(rows)
    blank = jax.tree.map(lambda x: jnp.zeros((len(rows), *x.shape), x.dtype), runner.layout())
    return jax.lax.fori_loop(0, count, lambda i, kept: with_row(kept, i, runner(rows[i])), blank)


_batch = eqx.filter_jit(batch)


@dataclasses.dataclass(frozen=True)
class Batcher:
    """Runs any number of rows through one compiled function, so that no result depends on it."""

    runner: Runner
    lanes: bool
    width: int

    @classmethod
    def of(cls, runner: Runner, lanes: bool, runs: int, bytes_a_run: int) -> "Batcher":
        """With batches of a size that suits the device's memory."""
        most = (
            min(_MOST_LANES, 2 ** math.ceil(math.log2(max(runs, 8)))) if lanes else _MOST_IN_A_LOOP
        )
        return cls(runner, lanes, max(min(_BYTES_IN_A_BATCH * 8**lanes // bytes_a_run, most), 1))

    def __call__(self, rows: Float[np.ndarray, "runs names"], device: Any = None) -> Kept:
        """What is kept of each row."""
        runner = self.runner.with_integrator(self.runner.integrator.forward_only())
        if not (self.lanes or runner.obstacle()):
            return Program(Runner.__call__, runner, LANES)(rows, threads=False)
        arrays, static = eqx.partition(runner, eqx.is_array)
        runner, pieces = eqx.combine(jax.device_put(arrays, device), static), []
        for first in range(0, len(rows), self.width):
            own = rows[first : first + self.width]
            # A run of NaN is refused before its first step.
            padded = np.pad(own, ((0, self.width - len(own)), (0, 0)), constant_values=np.nan)
            found = _batch(runner, jax.device_put(padded, device), np.asarray(len(own)), self.lanes)
            pieces.append((found, len(own)))
        return {
            name: np.concatenate([np.asarray(found[name])[:count] for found, count in pieces])
            for name in pieces[0][0]
        }
