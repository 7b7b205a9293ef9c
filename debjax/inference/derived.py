"""The formulas and derived parameters that a result reports beside the free parameters."""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.formulas import Formula, Shape
from debjax.inference.block import BlockNumbers
from debjax.inference.experiment import Experiment
from debjax.inference.parameters.free import Vector, untransform
from debjax.inference.problem import Problem
from debjax.inference.programs import Program, Vectors
from debjax.models.inspection import values_of
from debjax.models.parameters import as_float
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.guards import guarded, guarded_if_foreign

STARTED = "start of "
"""What stands before a state's name for its value at the start, which may be a steady state."""
_FEW_VECTORS = 500
# Among a block's names, this stands for all its settings.
_SETTINGS = "#"

type Working = tuple[tuple[Formula, tuple[tuple[str, int], ...]], ...]
"""Formulas, each with the place of each of its names among the inputs and the earlier results."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How a quantity follows from names of the experiments. It is the result of the last step.

    Attributes:
        inputs: for each of those names, the index of its experiment and its name there.
        steps: the formulas.
    """

    inputs: tuple[tuple[int, str], ...]
    steps: Working


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A number that follows from the free parameters.

    Attributes:
        name: what results call it.
        experiment: the index of the one that it belongs to.
        local: its name there. Without a `recipe` it is a constant or a model's derived parameter.
        recipe: for a quantity of the study's `[derived]`, how it is computed.
        positive: whether it is known never to be negative.
    """

    name: str
    experiment: int
    local: str
    recipe: Recipe | None = None
    positive: bool = False

    @property
    def inputs(self) -> tuple[tuple[int, str], ...]:
        """The names that it reads, each with the index of its experiment."""
        return self.recipe.inputs if self.recipe else ((self.experiment, self.local),)


def quantity_values(
    problem: Problem, vector: Vector, quantities: tuple[Quantity, ...]
) -> Float[Array, " quantities"]:
    """Return the value of each of the `quantities`. This is a pure JAX function."""
    values = problem.free_parameters.untransform(vector)
    used = {index for quantity in quantities for index, _ in quantity.inputs}
    wanted = _wanted(quantities)
    scopes = {index: _scope(problem.experiments[index], values, wanted) for index in used}
    found = []
    for quantity in quantities:
        inputs = [scopes[index][local] for index, local in quantity.inputs]
        found.append(_follow(quantity.recipe.steps, inputs) if quantity.recipe else inputs[0])
    return jnp.array(found, float)


def natural_draws(
    problem: Problem,
    vectors: Float[np.ndarray, "*draws parameters"],
    quantities: tuple[Quantity, ...],
) -> Float[np.ndarray, "*draws names"]:
    """Return the free parameters on their natural scale, followed by the `quantities`."""
    rows = vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])
    derived = rows[:, :0]
    if quantities:
        # The draws of chains are worth a program of their own, which takes no gradients. So is a
        # life history, whose gradients are costly.
        is_many = vectors.ndim > 2 or len(rows) > _FEW_VECTORS
        is_costly = is_many or bool(problem.experiments[0].model.axes())
        derived = QuantityReader(problem, quantities, gradients=not is_costly).values(rows)
    table = np.hstack([problem.free_parameters.untransform(rows), derived])
    return table.reshape(*vectors.shape[:-1], -1)


def quantity_jacobian(
    problem: Problem, vector: Float[np.ndarray, " parameters"], quantities: tuple[Quantity, ...]
) -> tuple[Float[np.ndarray, " quantities"], Float[np.ndarray, "quantities parameters"]]:
    """Return the values of the `quantities`, and their Jacobian by the vector."""
    values, jacobians = QuantityReader(problem, quantities).all_at(vector[None])
    return values[0], jacobians[0]


def model_derived(experiment: Experiment, constants: Mapping[str, Any]) -> dict[str, Any]:
    """Return the model's derived parameters, with NaN for any that changes with time."""
    model = experiment.model
    changing = {*experiment.schedules, *dict(experiment.changing)}
    if changing:
        # A model may keep its start, and derive them from that.
        model = experiment.unsettled_run(constants).starting_model()
    values = {k: jnp.nan if k in changing else constants[k] for k in model.parameters()}
    return values_of(model.with_parameters(values).derived())


type _Found = tuple[np.ndarray, list[tuple[int, np.ndarray]]]
"""A value for each vector, and the terms of its gradient, each by one experiment's parameters."""


class QuantityReader:
    """Gives some quantities and their gradients at any vectors, with one compiled program.

    Without `gradients` it is cheaper, and only `values` can be used.
    """

    def __init__(self, problem: Problem, quantities: tuple[Quantity, ...], gradients: bool = True):
        self._stacking, self._quantities = problem.stacking, quantities
        self._has_gradients = gradients
        # Without their data, the stacks are one program for any measurements.
        bare = [
            _BareStack(one.blocks.experiment, one.blocks.numbers, one.places, one.logged)
            for one in self._stacking.stacks
        ]
        self._program = Program(_scopes, (bare, _wanted(quantities), gradients), 1)

    def values(self, vectors: Vectors) -> Float[np.ndarray, "count quantities"]:
        """Give every quantity at each vector."""
        found = self._each(vectors, range(len(self._quantities)))
        return np.column_stack([np.zeros((len(vectors), 0)), *(values for values, _ in found)])

    def all_at(self, vectors: Vectors) -> tuple[np.ndarray, np.ndarray]:
        """Give every quantity at each vector, and their Jacobians by the vectors."""
        values = np.zeros((len(vectors), len(self._quantities)))
        jacobians = np.zeros((*values.shape, vectors.shape[1]))
        for index, (value, parts) in enumerate(self._each(vectors, range(values.shape[1]))):
            values[:, index], jacobians[:, index] = value, self._gradients(parts, vectors)
        return values, jacobians

    def one_each(self, vectors: Vectors, indices: np.ndarray) -> tuple[np.ndarray, Vectors]:
        """Give one quantity at each vector, by its index, and its gradient."""
        values, gradients = np.zeros(len(vectors)), np.zeros(vectors.shape)
        different = np.unique(indices).tolist()
        for index, (value, parts) in zip(different, self._each(vectors, different), strict=True):
            rows = indices == index
            values[rows], gradients[rows] = value[rows], self._gradients(parts, vectors)[rows]
        return values, gradients

    def _gradients(self, parts: list[tuple[int, np.ndarray]], vectors: Vectors) -> Vectors:
        total = np.zeros(vectors.shape)
        for experiment, gradient in parts:
            total[:, self._stacking.parameters_of(experiment)] += gradient
        return total

    def _each(self, vectors: Vectors, indices: Sequence[int]) -> Iterator[_Found]:
        """Yield some of the quantities, each at every vector."""
        if not indices:
            return
        found = self._program(vectors, threads=not self._has_gradients)

        def look_up(experiment: int, local: str) -> _Found:
            place = self._stacking.experiments[experiment]
            if local in place.dropped:
                name, index = _SETTINGS, np.s_[:, place.member, place.dropped[local]]
            else:
                name, index = place.renamed.get(local, local), np.s_[:, place.member]
            gradient, value = (table[name][index] for table in found[place.stack])
            if self._has_gradients:
                gradient = gradient[..., place.columns]
            return value, [(experiment, gradient)]

        for quantity in (self._quantities[index] for index in indices):
            inputs = [look_up(*pair) for pair in quantity.inputs]
            yield _combined(quantity.recipe, inputs, len(vectors)) if quantity.recipe else inputs[0]


def _combined(recipe: Recipe, inputs: Sequence[_Found], count: int) -> _Found:
    """Follow a recipe at each of `count` vectors, and take its gradient by the chain rule."""
    flat = [values.reshape(count, -1) for values, _ in inputs]
    shapes = tuple(values.shape[1:] for values, _ in inputs)
    # The first column makes a row of a formula that reads nothing.
    packed = np.hstack([np.zeros((count, 1)), *flat])
    program = Program(_follow_packed, _Packing(recipe.steps, shapes), 1)
    slopes, values = program(packed, threads=False)
    own = np.split(slopes, np.cumsum([1, *(part.shape[1] for part in flat)]), axis=1)[1:-1]
    terms = [
        (
            experiment,
            np.einsum("vi,vip->vp", slope, gradient.reshape(*slope.shape, gradient.shape[-1])),
        )
        for slope, (_, parts) in zip(own, inputs, strict=True)
        for experiment, gradient in parts
    ]
    return values, terms


@dataclasses.dataclass(frozen=True)
class _Packing:
    """The steps of a recipe, and the shapes of its inputs, which lie end to end in one vector."""

    steps: Working
    shapes: tuple[Shape, ...]


def _follow_packed(packing: _Packing, packed: Array) -> tuple[Array, Array]:
    """Return the gradient of a recipe by its packed inputs, and its value."""
    ends = np.cumsum([1, *map(math.prod, packing.shapes)]).tolist()

    def value_twice(packed: Array) -> tuple[Array, Array]:
        parts = zip(ends, ends[1:], packing.shapes, strict=False)
        value = _follow(packing.steps, [packed[a:b].reshape(shape) for a, b, shape in parts])
        return value, value

    return jax.jacfwd(value_twice, has_aux=True)(packed)


@guarded
def _follow(steps: Working, inputs: Sequence[Array]) -> Array:
    slots = list(inputs)
    for formula, places in steps:
        slots.append(formula({name: slots[place] for name, place in places}))
    return as_float(slots[-1])


def _wanted(quantities: Sequence[Quantity]) -> frozenset[str]:
    """Return the names that recipes read, which may be arrays or starting values."""
    return frozenset(local for one in quantities if one.recipe for _, local in one.inputs)


class _BareStack(NamedTuple):
    """A `Stack` without its data."""

    experiment: Experiment
    numbers: BlockNumbers
    places: Int[np.ndarray, "blocks own"]
    logged: Bool[np.ndarray, "blocks own"]


def _scopes(shared: tuple[list[_BareStack], frozenset[str], bool], vector: Array) -> list[Any]:
    """Return the gradients and the values of each stack's names. Unwanted gradients are 0."""
    stacks, wanted, gradients = shared

    def of_one(block: _BareStack, own: Array) -> Any:
        def at(own: Array) -> tuple[dict[str, Array], dict[str, Array]]:
            values = untransform(own, block.logged)
            scope = _scope(block.experiment, block.numbers.for_experiment(values), wanted)
            numbers = {k: as_float(x) for k, x in scope.items() if k in wanted or _is_one_number(x)}
            numbers[_SETTINGS] = block.numbers.settings(values)
            return numbers, numbers

        if gradients:
            return jax.jacfwd(at, has_aux=True)(own)
        numbers = at(own)[0]
        return {name: jnp.zeros((*x.shape, 1)) for name, x in numbers.items()}, numbers

    return [eqx.filter_vmap(of_one)(one, vector[one.places]) for one in stacks]


def _is_one_number(value: Any) -> bool:
    return eqx.is_array_like(value) and not jnp.ndim(value)


def _scope(experiment: Experiment, values: Array, wanted: Collection[str]) -> dict[str, Any]:
    """Return the constants, the derived parameters, and the starting states if any is `wanted`."""
    constants = experiment.constants(values)
    scope = guarded_if_foreign(model_derived, experiment.model)(experiment, constants) | constants
    if any(name.startswith(STARTED) for name in wanted):
        scope |= _starts(experiment, constants)
    return scope


def _starts(experiment: Experiment, constants: Mapping[str, Any]) -> dict[str, Array]:
    """Return each state at the start, with the total for one that is spread over sizes."""
    run = experiment.run(constants)
    starts = {}
    for name, state in run.starting_model().starts().items():
        value = run.initial.get(name, state.initial)
        if isinstance(value, Distribution):
            value = value.total
        elif state.shape is not None:
            value = jnp.sum(value)
        elif state.grid is None:
            value = jnp.broadcast_to(value, jnp.shape(state.initial))
        starts[STARTED + name] = as_float(value)
    return starts
