"""A model under constant conditions as a function of its constants, compiled for NumPy callers."""

import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.compiled import CompiledFunction
from debjax.dynamics.conservation import conserved, find_balances, pace, stabilised
from debjax.models.parameters import as_float
from debjax.models.protocol import has_characteristic
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.nonlinear.coordinates import UNSEEN, ContinuationParameter, CoordinateTransform

type Mask = Bool[np.ndarray, "*batch n"]
type Places = Float[np.ndarray, "*batch n_and_axes"]
"""The states' coordinates in the `CoordinateTransform`, then those of the axes."""

RARE = 1e-60
"""An absent state stands at this, so that a ratio of two of them is still a number."""
LARGE = 40
"""With more entries than this, a model is too costly for blind searches and for collocation."""


class Linearisation(NamedTuple):
    """The velocity of the coordinates, and its derivatives by them and by the axes' own.

    Attributes:
        room: the least of the model's constraints.
    """

    velocity: Float[np.ndarray, "*batch n"]
    jacobian: Float[np.ndarray, "*batch n n_and_axes"]
    room: Float[np.ndarray, "*batch"]


class ContinuationProblem:
    """Conserved totals are held at those of the start, so that equilibria are isolated.

    Args:
        build: gives the model for a vector of constants.
        constants: their names and values. Those of the `axes` should be typical of their ranges.
        axes: the constants that are varied.
    """

    def __init__(
        self,
        build: Callable[[Array], AutonomousSystem],
        constants: Mapping[str, float],
        axes: Sequence[ContinuationParameter],
    ):
        self.build, self.axes, self.names = build, tuple(axes), list(constants)
        self.constants = np.array(list(constants.values()), float)
        self.flat = eqx.filter_jit(build)(jnp.asarray(self.constants))
        start, scale, pull = jax.device_get(_surveyed(self.flat))
        self.start, self.pull, self.size = start, float(pull), len(start)
        self.chart = CoordinateTransform(self.flat.layout, tuple(scale.tolist()))
        self.slices, self.balances = self.flat.slices, conserved(find_balances(self.flat))
        self.has_characteristic = has_characteristic(self.flat.system.run.model)
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()
        # Tracing a model is slow, so all the derivatives are taken of one trace.
        self._motion = jax.jit(self._velocity_and_room, static_argnums=3)
        self._slopes = jax.jit(self._with_jacobian, static_argnums=3)

    @property
    def is_large(self) -> bool:
        """See `LARGE`."""
        return self.size > LARGE

    def at(self, z: Places) -> dict[str, float]:
        """The varied parameters at a place."""
        pairs = zip(self.axes, z[len(z) - len(self.axes) :], strict=True)
        return {axis.name: float(axis.value(v)) for axis, v in pairs}

    def model_at(self, z: Array, constants: Array) -> AutonomousSystem:
        """The model at a place."""
        for i, axis in enumerate(self.axes):
            value = axis.value(z[self.size + i], jnp)
            constants = constants.at[self.names.index(axis.name)].set(value)
        return self.build(constants)

    def field(self, flat: AutonomousSystem, holding: bool = False) -> Callable[[Array], Array]:
        """The rates of the states themselves."""
        return stabilised(flat, self.balances, as_float(self.pull), holding)

    def velocity(self, z: Array, absent: Array, constants: Array, holding: bool = False) -> Array:
        """The rates of their coordinates. `holding` is as for `stabilised`."""
        return self._motion(z, absent, constants, holding)[0]

    def holds(self, constants: np.ndarray | None = None) -> bool:
        """Whether `holding` may be used with these constants, or with the family's own."""
        return constants is None and self._balances_hold

    def linear(self, z: Places, absent: Mask, constants: np.ndarray | None = None) -> Linearisation:
        """At one place or many, with the family's own constants or with others for each."""
        own, n = self.constants if constants is None else constants, self.size
        rows = self.mapped(
            ContinuationProblem._linear, z, absent, own, holding=self.holds(constants)
        )
        jacobian = rows[..., n:-1].reshape(*z.shape[:-1], n, z.shape[-1])
        return Linearisation(rows[..., :n], jacobian, rows[..., -1])

    def traced_linear(
        self, z: Array, absent: Array, constants: Array, holding: bool
    ) -> Linearisation:
        """The same at one place, inside a compiled function."""
        return self._slopes(z, absent, constants, holding)

    def outputs(
        self, z: Places, absent: Mask, constants: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Those that are single numbers, with absent states at exactly 0."""
        own = self.constants if constants is None else constants
        rows = self.mapped(ContinuationProblem._outputs, z, absent, own)
        return dict(zip(self.output_names, np.moveaxis(rows, -1, 0), strict=True))

    @functools.cached_property
    def output_names(self) -> list[str]:
        """The states first."""
        names = []
        jax.eval_shape(
            lambda: names.extend(single_numbers(self.flat.outputs(jnp.asarray(self.start))))
        )
        return names

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(self, *arguments)`, compiled once."""
        if function not in self._compiled:
            self._compiled[function] = jax.jit(functools.partial(function, self))
        return jax.tree.map(np.asarray, self._compiled[function](*arguments))

    def mapped(
        self,
        function: Callable[..., Array],
        *arguments: np.ndarray,
        lower: bool = True,
        **options: bool,
    ) -> np.ndarray:
        """`function(self, *vectors, **options)` for each case along the arguments' leading axes.

        It is compiled once for each choice of options, and by XLA if `lower` is false.
        """
        key = (function, *options.items())
        with self._lock:
            if key not in self._compiled:
                own = functools.partial(function, self, **options)
                small = not (self.is_large or self.chart.layout.spans)
                self._compiled[key] = CompiledFunction(own, arguments, lower and small)
        return self._compiled[key](*arguments)

    @functools.cached_property
    def _balances_hold(self) -> bool:
        """Whether there are conserved totals, whose coefficients do not depend on the axes."""
        if not (self.balances and self.axes):
            return bool(self.balances)
        found = np.concatenate([balance.coefficients for balance in self.balances])
        places = np.transpose([axis.spread(3) for axis in self.axes])
        return all(
            np.allclose(self.call(ContinuationProblem._coefficients, v), found, 1e-9, 0)
            for v in places
        )

    def _coefficients(self, place: Array) -> Array:
        flat = self.model_at(jnp.append(self.start, place), jnp.asarray(self.constants))
        return jnp.concatenate([balance.coefficients_in(flat) for balance in self.balances])

    def _velocity_and_room(
        self, z: Array, absent: Array, constants: Array, holding: bool
    ) -> tuple[Array, Array]:
        flat, u = self.model_at(z, constants), z[: self.size]
        velocity = self.chart.velocity(u, absent, self.field(flat, holding))
        rules = flat.model.constraints(flat.values(self.chart.states(u, absent)))
        room = jnp.array([jnp.inf, *(jnp.min(as_float(rule)) for rule in rules.values())]).min()
        return velocity, jax.lax.stop_gradient(room)

    def _with_jacobian(
        self, z: Array, absent: Array, constants: Array, holding: bool
    ) -> Linearisation:
        def twice(z: Array) -> tuple[Array, tuple[Array, Array]]:
            motion = self._motion(z, absent, constants, holding)
            return motion[0], motion

        jacobian, (velocity, room) = jax.jacfwd(twice, has_aux=True)(z)
        return Linearisation(velocity, jacobian, room)

    def _linear(self, z: Array, absent: Array, constants: Array, holding: bool) -> Array:
        velocity, jacobian, room = self.traced_linear(z, absent, constants, holding)
        return jnp.concatenate([velocity, jacobian.ravel(), room[None]])

    def _outputs(self, z: Array, absent: Array, constants: Array) -> Array:
        x = self.chart.states(z[: self.size], absent)
        x = jnp.where(absent | (jnp.abs(x) < UNSEEN), 0.0, x)
        return jnp.stack(list(single_numbers(self.model_at(z, constants).outputs(x)).values()))


@eqx.filter_jit
def _surveyed(flat: AutonomousSystem) -> tuple[Array, Array, Array]:
    return flat.start, flat.scale, pace(flat)


def single_numbers(outputs: Mapping[str, Any]) -> dict[str, Array]:
    """The outputs that are not arrays or distributions."""
    single = (k for k, v in outputs.items() if not isinstance(v, Distribution) and not jnp.ndim(v))
    return {name: as_float(outputs[name]) for name in single}
