"""A model under constant conditions, as a function of one vector."""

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
    """The vector holds the `free` states, in the model's order. The others keep their start."""

    system: StructuredRun
    free: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, run: Run, refinements: int = 0, held: Collection[str] = ()):
        self.system = StructuredRun(run.prepared(), refinements)
        self.free = tuple(name for name in run.model.states() if name not in held)

    @classmethod
    def of(cls, model: Model) -> Self:
        """The model at its own parameters and start."""
        return cls(Run(model, as_float(0.0), {}, Forcing({}), ()))

    @property
    def model(self) -> Model:
        """With its parameters as they are at the start."""
        run = self.system.run
        return run.model_at(run.t0, run.t0)

    @property
    def start(self) -> Vector:
        """The starting states."""
        return self.pack(self.system.start)

    @property
    def scale(self) -> Vector:
        """For each entry, the size against which it is measured when it is near 0."""
        states = self.model.states()
        return self.pack({name: states[name].scale for name in self.free})

    @property
    def slices(self) -> dict[str, slice]:
        """Where each free state is."""
        ends = np.cumsum([0, *(self.system.shapes[name].size for name in self.free)]).tolist()
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.free)}

    @property
    def layout(self) -> StateLayout:
        """Which entries are positive, and which are cells."""
        slices, system = self.slices.items(), self.system
        return StateLayout(
            tuple(k in system.positive for k, own in slices for _ in range(own.start, own.stop)),
            tuple((own.start, own.stop) for k, own in slices if k in system.grids),
        )

    def pack(self, y: Mapping[str, Any]) -> Vector:
        """The vector of these states."""
        shapes = self.system.shapes
        parts = [jnp.broadcast_to(y[name], shapes[name].shape).ravel() for name in self.free]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def unpack(self, x: Vector) -> States:
        """All the states, with counts for those on a grid."""
        shapes = self.system.shapes
        return self.system.start | {
            k: x[own].reshape(shapes[k].shape) for k, own in self.slices.items()
        }

    def values(self, x: Vector) -> Values:
        """The states as the model sees them."""
        return self.system.values(self.unpack(x))

    def rates(self, x: Vector) -> Vector:
        """The time derivative of the vector."""
        t0 = self.system.run.t0
        return self.pack(self.system.rates(t0, self.unpack(x), t0))

    def outputs(self, x: Vector) -> dict[str, Any]:
        """The model's outputs: numbers and distributions."""
        return self.system.outputs(self.system.run.t0, self.unpack(x))

    def amounts(self, x: Vector) -> dict[str, Array]:
        """`amounts` of the free states."""
        values = self.values(x)
        return amounts({name: values[name] for name in self.free})


def amounts(y: Values) -> dict[str, Array]:
    """The numbers that a balance can be made of: each state, and a population's sum of sizes."""
    found = {}
    for name, value in y.items():
        if isinstance(value, Distribution):
            found |= {name: value.total, f"sizes({name})": value.integral(lambda x: x)}
        elif jnp.ndim(value):
            found |= {f"{name}[{i}]": one for i, one in enumerate(jnp.ravel(value))}
        else:
            found[name] = value
    return found
