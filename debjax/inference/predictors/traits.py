"""Single values and life-history curves, which follow from the parameters without a run.

The work is done in three tiers. A *level* is one set of parameters, for which the model is prepared
once: for an animal, that is its life cycle at one food level. A *case* is a level with its own
values of the model's `rescaling` parameters, such as the temperature. A *row* is one datum of a
case. Each tier is one batch, so the compiled code has a part for each distinct formula, and none
for each data set.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from debjax.formulas import reference
from debjax.inference.experiment import Experiment, evaluate_guarded, readable
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.interface import Predictions, Predictor, SeriesToPredict, read_all
from debjax.models.protocol import Model, Output
from debjax.numerics.ode.adjoint import blank_unless_ok
from debjax.numerics.ode.options import Integrator
from debjax.numerics.ode.status import Status
from debjax.simulation.forcing import Expression
from debjax.support.trees import take

X = "x"
"""The name by which a formula reads the place along a curve."""
PREDICTED = reference("#predicted")
"""The prediction itself, for a formula of the noise."""

type Term = float | Expression
"""A number, or a formula of the experiment's constants."""

# The place among the terms of a name that a data set leaves as the experiment has it.
_NOT_GIVEN = -1
_IN_RANGE = "each parameter to be in its allowed range"


class TraitConditions(NamedTuple):
    """The conditions of one single value or one curve.

    Attributes:
        along: the model's axis, or `None` for a single value that is on no curve.
        under: the names that have other values for this set alone, in alphabetical order.
        scale: the factor on its prediction.
    """

    along: str | None = None
    under: tuple[tuple[str, Term], ...] = ()
    scale: Term = 1.0


class _Rows(eqx.Module):
    """The data that share an axis and a formula. Each has a case, and its scale among the terms."""

    along: str | None = eqx.field(static=True)
    observes: Expression = eqx.field(static=True)
    x: Float[np.ndarray, " rows"]
    case: Int[np.ndarray, " rows"]
    scale: Int[np.ndarray, " rows"]


class _Layout(eqx.Module):
    """The three tiers as arrays. The first level and the first case are the experiment's own.

    Attributes:
        formulas: the terms that are formulas.
        numbers: the terms that are numbers, which follow those.
        levels: for each name that a level may set, its place among the terms in each level.
        cases: the same for the rescaling parameters, in each case.
        level_of: each case's level.
        groups: the rows.
    """

    formulas: tuple[Expression, ...] = eqx.field(static=True)
    numbers: Float[np.ndarray, " numbers"]
    levels: dict[str, Int[np.ndarray, " levels"]]
    cases: dict[str, Int[np.ndarray, " cases"]]
    level_of: Int[np.ndarray, " cases"]
    groups: tuple[_Rows, ...]

    @property
    def level_count(self) -> int:
        return max(map(len, self.levels.values()), default=1)


class TraitPredictor(Predictor):
    """Predicts the single values and the curves of one experiment.

    The `cases` of an observation are indices into `sets`, and its `times` are its places along the
    axis. Every prediction is NaN unless the experiment's own parameters pass the model's filters,
    and those of each set meet its requirements.

    Attributes:
        sets: the distinct conditions of the data.
        rescaling: the names that a set may change without preparing the model again.
        requirements: the model's, in words.
        filters: the model's, in words.
        layout: the arrays for compiled code, once `prepared_for` has seen the series.
        data: then also the formula, the set and the x of each row.
    """

    sets: tuple[TraitConditions, ...] = eqx.field(static=True)
    rescaling: tuple[str, ...] = eqx.field(static=True)
    requirements: tuple[str, ...] = eqx.field(static=True)
    filters: tuple[str, ...] = eqx.field(static=True)
    layout: _Layout | None = None
    data: tuple[tuple[Expression, int, float], ...] = eqx.field(static=True, default=())

    pads: ClassVar[bool] = False

    def set_of(self, observation: Observation) -> TraitConditions:
        """Return the conditions of a series."""
        return self.sets[int(observation.places[0])]

    def prepared_for(self, observations: Sequence[Observation]) -> Self:
        cases = self._cases()
        levels = list(dict.fromkeys(level for level, _ in cases))
        given = [term for one in self.sets for term in (one.scale, *dict(one.under).values())]
        formulas = tuple(dict.fromkeys(term for term in given if not isinstance(term, float | int)))
        numbers = list(dict.fromkeys(term for term in given if isinstance(term, float)))
        terms = {term: place for place, term in enumerate([*formulas, *numbers])}

        def table(rows: Sequence[tuple]) -> dict[str, np.ndarray]:
            names = sorted({name for row in rows for name, _ in row})
            return {
                name: np.array(
                    [terms[own[name]] if name in (own := dict(row)) else _NOT_GIVEN for row in rows]
                )
                for name in names
            }

        alike: dict[tuple, dict[tuple[int, float], None]] = {}
        for one in observations:
            own = alike.setdefault((self.set_of(one).along, one.observes), {})
            own |= dict.fromkeys(zip(one.places.tolist(), one.times.tolist(), strict=True))
        case_of = np.array([cases.index(self._case(one)) for one in self.sets])
        scale_of = np.array([terms[one.scale] for one in self.sets])
        groups = []
        for (along, observes), rows in alike.items():
            sets, x = map(np.array, zip(*rows, strict=True))
            groups.append(_Rows(along, observes, x, case_of[sets], scale_of[sets]))
        layout = _Layout(
            formulas=formulas,
            numbers=np.array(numbers, float),
            levels=table(levels),
            cases=table([own for _, own in cases]),
            level_of=np.array([levels.index(level) for level, _ in cases]),
            groups=tuple(groups),
        )
        data = tuple((observes, *row) for (_, observes), rows in alike.items() for row in rows)
        return dataclasses.replace(self, experiment=0, layout=layout, data=data)

    def rows(self, observation: Observation) -> Int[np.ndarray, " moments"]:
        places = {datum: row for row, datum in enumerate(self.data)}
        pairs = zip(observation.places.tolist(), observation.times.tolist(), strict=True)
        return np.array([places[observation.observes, *pair] for pair in pairs])

    def compared(self, observation: Observation) -> Observation:
        # The formula is evaluated here, so series of any formulas can be joined.
        return dataclasses.replace(observation, observes=PREDICTED)

    def padded(self, length: int) -> Self:
        return dataclasses.replace(self, sets=(), data=())

    def predict(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> Predictions:
        assert self.layout is not None
        constants = at_start(experiment, values)
        predicted, allowed = _predicted(self.layout, experiment, constants)
        rules = self._rules(len(self.layout.level_of))
        refusals = np.array([getattr(rule, "status", Status.INVALID_INPUT) for rule in rules], int)
        statuses = jnp.where(allowed, int(Status.OK), refusals)
        # That of the first rule that is broken, since the later ones may only follow from it.
        order = np.arange(len(rules))
        status = jnp.where(order == jnp.where(allowed, len(rules), order).min(), statuses, 0).max()
        scope = {
            name: jnp.broadcast_to(constants[name], predicted.shape + jnp.shape(constants[name]))
            for name in {name for one in series for name in one.observation.names} & {*constants}
        }
        scope["t"] = jnp.concatenate([group.x for group in self.layout.groups])
        scope[PREDICTED.text] = blank_unless_ok(predicted, status)
        return Predictions(read_all(series, scope), status, [], [], {}, statuses)

    def obstacle(
        self,
        experiment: Experiment,
        values: Float[Array, " parameters"],
        series: Sequence[SeriesToPredict],
        integrator: Integrator,
    ) -> str | None:
        return None

    def fault(self, case: int, status: Status) -> str:
        cases = self._cases()
        rule, which = self._rules(len(cases))[case], case // (1 + len(self.requirements))
        if which >= len(cases):
            return f"the model needs {rule}"
        under = ", ".join(f"{k} = {term_text(term)}" for k, term in sum(cases[which], ()))
        return f"{f'under {under}, ' if under else ''}the model needs {rule}"

    def misfit(self, observation: Observation, row: int, predicted: float) -> str:
        """Say why one datum has no likelihood although every rule holds, in a clause."""
        what = observation.name
        what += f" at x = {observation.times[row]:g}" if self.set_of(observation).along else ""
        if not np.isfinite(predicted):
            return f"the model has no finite value for {what}"
        if predicted < 0 and observation.noise.relative:
            return f"the prediction of {what} is {predicted:g}, and its noise needs one above 0"
        return f"the noise scale of {what} is out of range"

    def _rules(self, cases: int) -> list[str]:
        """List what each of so many cases must meet, and then the filters."""
        return [*([_IN_RANGE, *self.requirements] * cases), *self.filters]

    def _case(self, one: TraitConditions) -> tuple[tuple, tuple]:
        """Split a set's conditions into those of its level, and those that only rescale it."""
        level = tuple(pair for pair in one.under if pair[0] not in self.rescaling)
        return level, tuple(pair for pair in one.under if pair[0] in self.rescaling)

    def _cases(self) -> list[tuple[tuple, tuple]]:
        return list(dict.fromkeys(map(self._case, (TraitConditions(), *self.sets))))


def term_text(term: Term) -> str:
    """Write a number or a formula as a study would."""
    return f"{term:.10g}" if isinstance(term, float | int) else term.text


def at_start(experiment: Experiment, values: Float[Array, " parameters"]) -> dict[str, Array]:
    """Return the experiment's constants, and the starting value of each name that changes."""
    constants, t0 = experiment.constants(values), experiment.t0
    return {**constants, **experiment.forcing(constants).at(t0, t0), "t": t0}


def _predicted(
    layout: _Layout, experiment: Experiment, constants: Mapping[str, Array]
) -> tuple[Float[Array, " rows"], Bool[Array, " rules"]]:
    """Predict every row, and test the rules of each case and then the filters."""
    computed = jnp.array([formula(constants) for formula in layout.formulas], float)
    terms = jnp.concatenate([computed, layout.numbers])
    names = {name for group in layout.groups for name in group.observes.names}

    def chosen(places: Mapping[str, Array], otherwise: Mapping[str, Array]) -> dict[str, Array]:
        return {
            name: jnp.where(place == _NOT_GIVEN, otherwise[name], terms[place])
            for name, place in places.items()
        }

    def of_level(places: Mapping[str, Array]) -> tuple[Model, dict[str, Array]]:
        scope = {**constants, **chosen(places, constants)}
        changed = {*places}
        for name, formula in (*experiment.formulas, *experiment.changing):
            if formula.names & changed:
                scope = evaluate_guarded(((name, formula),), scope)
                scope |= chosen({name: places[name]} if name in places else {}, scope)
                changed.add(name)
        model = experiment.model
        own = {name: scope[name] for name in changed}
        return model.with_parameters({k: scope[k] for k in model.parameters()}).prepared(), own

    def of_case(level: Array, places: Mapping[str, Array]) -> tuple[Any, ...]:
        model, own = _taken(levels, level)
        rescaled = chosen(places, constants)
        model = model.with_parameters(rescaled) if rescaled else model
        in_range = [jnp.all(one.domain.holds(one.value)) for one in model.parameters().values()]
        rules = jnp.array([jnp.array([True, *in_range]).all(), *model.requirements().values()])
        return model, own | rescaled, rules, _picked(model.derived(), names)

    def read(group: _Rows) -> Array:
        def of_row(case: Array, x: Array) -> Array:
            wanted = {name: own[name] for name in group.observes.names & own.keys()}
            scope = {**readable(constants), **take(wanted, case)}
            if group.along is not None:
                outputs = _taken(models, case).curve(group.along, x)
                scope = {**_picked(outputs, group.observes.names), **scope, X: x}
            lacking = group.observes.names - scope.keys()
            scope |= {name: derived[name][case] for name in lacking}
            return jnp.asarray(group.observes(scope), float)

        return _each(of_row, len(group.x), group.case, group.x) * terms[group.scale]

    levels = _each(of_level, layout.level_count, layout.levels)
    models, own, rules, derived = _each(
        of_case, len(layout.level_of), layout.level_of, layout.cases
    )
    filters = jnp.array([*_taken(models, 0).filters().values()], float) >= 0
    predicted = jnp.concatenate([read(group) for group in layout.groups])
    return predicted, jnp.concatenate([rules.ravel(), filters])


def _picked(outputs: Mapping[str, Output], names: Set[str]) -> dict[str, Array]:
    """Take the outputs of these names. A model need not compute those that are not asked for."""
    return {name: jnp.asarray(outputs[name].value, float) for name in sorted(names & {*outputs})}


def _each(function: Callable[..., Any], count: int, *rows: Any) -> Any:
    """Stack the arrays that a function gives for each of `count` rows."""
    if count > 1:
        return eqx.filter_vmap(function)(*rows)
    arrays, rest = eqx.partition(function(*take(rows, 0)), eqx.is_array)
    return eqx.combine(jax.tree.map(lambda array: array[None], arrays), rest)


def _taken[T](stacked: T, row: Any) -> T:
    """Take one row of the arrays of a pytree that may also hold a model's options."""
    arrays, rest = eqx.partition(stacked, eqx.is_array)
    return eqx.combine(jax.tree.map(lambda array: jnp.asarray(array)[row], arrays), rest)
