"""A model under constant conditions, as an autonomous vector field on one raveled state."""

from collections.abc import Collection, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.models.parameters import as_float
from debjax.models.protocol import Model, Values
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.nonlinear.pseudo_transient import StateLayout, Vector
from debjax.numerics.ode.system import States
from debjax.simulation.forcing import Forcing
from debjax.simulation.run import Run
from debjax.simulation.structured_run import StructuredRun


class AutonomousSystem(eqx.Module):
    """A run's model with time frozen at the start, as a function of one vector of states.

    Attributes:
        system: The run, which gives the rates and outputs of the named states.
        free: The states that the vector holds, in the model's order. The others are held at their
            starting values.
    """

    system: StructuredRun
    free: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, run: Run, refinements: int = 0, held: Collection[str] = ()):
        self.system = StructuredRun(run.prepared(), refinements)
        self.free = tuple(name for name in run.model.states() if name not in held)

    @classmethod
    def of(cls, model: Model) -> Self:
        """Return the system of a model at its own parameters and starting states."""
        return cls(Run(model, as_float(0.0), {}, Forcing({}), ()))

    @property
    def model(self) -> Model:
        """The model, with its parameters as they are at the start of the run."""
        run = self.system.run
        return run.model_at(run.t0, run.t0)

    @property
    def start(self) -> Vector:
        """The vector of the starting states."""
        return self.pack(self.system.start)

    @property
    def scale(self) -> Vector:
        """The size against which each entry is measured when it is near 0."""
        states = self.model.states()
        return self.pack({name: states[name].scale for name in self.free})

    @property
    def slices(self) -> dict[str, slice]:
        """The slice of the vector that holds each free state."""
        ends = np.cumsum([0, *(self.system.shapes[name].size for name in self.free)]).tolist()
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.free)}

    @property
    def layout(self) -> StateLayout:
        """The layout that says which entries are positive, and which are grid cells."""
        slices, system = self.slices.items(), self.system
        return StateLayout(
            tuple(k in system.positive for k, span in slices for _ in range(span.start, span.stop)),
            tuple((span.start, span.stop) for k, span in slices if k in system.grids),
        )

    def pack(self, y: Mapping[str, Any]) -> Vector:
        """Ravel the free states of `y` into one vector."""
        shapes = self.system.shapes
        parts = [jnp.broadcast_to(y[name], shapes[name].shape).ravel() for name in self.free]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def unpack(self, x: Vector) -> States:
        """Return all the states by name, with an array of counts for each one on a grid."""
        shapes = self.system.shapes
        return self.system.start | {
            k: x[span].reshape(shapes[k].shape) for k, span in self.slices.items()
        }

    def values(self, x: Vector) -> Values:
        """Return all the states as the model sees them, with a `Distribution` for each grid."""
        return self.system.values(self.unpack(x))

    def rates(self, x: Vector) -> Vector:
        """Return the time derivative of the vector `x`."""
        t0 = self.system.run.t0
        return self.pack(self.system.rates(t0, self.unpack(x), t0))

    def outputs(self, x: Vector) -> dict[str, Any]:
        """Return the model's outputs at `x`, as numbers and distributions."""
        return self.system.outputs(self.system.run.t0, self.unpack(x))

    def amounts(self, x: Vector) -> dict[str, Array]:
        """Return the scalars of the free states that a conservation law can be made of."""
        values = self.values(x)
        return amounts({name: values[name] for name in self.free})


def amounts(y: Values) -> dict[str, Array]:
    """Return, by name, the scalars that a conservation law can be made of.

    They are each scalar state, each entry of an array, and a population's number and sum of sizes.
    """
    found = {}
    for name, value in y.items():
        if isinstance(value, Distribution):
            found |= {name: value.total, f"sizes({name})": value.integral(lambda x: x)}
        elif jnp.ndim(value):
            found |= {f"{name}[{i}]": one for i, one in enumerate(jnp.ravel(value))}
        else:
            found[name] = value
    return found
