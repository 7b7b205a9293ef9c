"""One model that holds all the cases, in the terms of SBML."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from debjax.errors import InputError
from debjax.exporting.algebra import TIME, Algebra, element_names, is_symbol, names_in, replaced
from debjax.exporting.definitions import Definitions
from debjax.exporting.equations import Equations
from debjax.exporting.events import Events, FlatEvent
from debjax.exporting.formulas import chosen_by
from debjax.inference.experiment import INITIAL
from debjax.numerics.llvm.graph import Node, Number


@dataclasses.dataclass
class FlatModel:
    """A model of single numbers.

    Attributes:
        g: the graph of its expressions.
        rates: the rate of each state.
        starts: the first value of each state, of each counter, and of each constant that keeps the
            first value of a changing name. One that has no rate changes only at events.
        rules: each other name's number, or the expression that it follows at all times.
        estimates: the nominal value of each estimate.
        columns: for each name that differs between the cases, its number or estimate in each.
        jumps: the events, in the order in which they act at one time.
        outputs: the names among the `rules` that are the model's own outputs.
        observed: the expressions that the measurements read, by any key.
        kept: the names that are written even if nothing reads them.
    """

    g: Algebra
    rates: dict[str, Number] = dataclasses.field(default_factory=dict)
    starts: dict[str, Number] = dataclasses.field(default_factory=dict)
    rules: dict[str, Number] = dataclasses.field(default_factory=dict)
    estimates: dict[str, float] = dataclasses.field(default_factory=dict)
    columns: dict[str, list[Number]] = dataclasses.field(default_factory=dict)
    jumps: list[FlatEvent] = dataclasses.field(default_factory=list)
    outputs: list[str] = dataclasses.field(default_factory=list)
    observed: dict[object, Number] = dataclasses.field(default_factory=dict)
    kept: list[str] = dataclasses.field(default_factory=list)

    def dynamics(self) -> Iterator[Number]:
        """Yield the expressions that a run needs, beside those of the names that they read."""
        yield from self.rates.values()
        yield from (self.starts[name] for name in self.rates)
        for jump in self.jumps:
            yield from (jump.trigger, *(value for _, value in jump.changes))
            yield from (self.g.symbol(name) for name, _ in jump.changes)

    def at_start(self) -> dict[str, Number]:
        """Return an expression for each name at the start of the first case."""
        first = {name: column[0] for name, column in self.columns.items()}
        return {**self.rules, **self.starts, **first, **self.estimates, TIME: 0.0}

    def replace(self, replacements: Mapping[Node, Number]) -> None:
        """Replace some nodes in all the expressions."""
        tables = (self.rates, self.starts, self.rules, self.observed)
        roots = [*self.dynamics(), *(x for table in tables for x in table.values())]
        new = dict(zip(roots, replaced(self.g, roots, replacements), strict=True))

        def renewed(old: Number) -> Number:
            return new[old] if isinstance(old, Node) else old

        for table in tables:
            table.update({key: renewed(old) for key, old in table.items()})  # pyright: ignore[reportCallIssue, reportArgumentType]
        self.jumps = [
            dataclasses.replace(
                jump,
                trigger=renewed(jump.trigger),
                changes=tuple((name, renewed(old)) for name, old in jump.changes),
            )
            for jump in self.jumps
        ]

    def prune(self) -> None:
        """Leave out the names that nothing reads, unless they are to be `kept`."""
        roots = [*self.dynamics(), *self.observed.values(), *map(self.g.symbol, self.kept)]
        read = {*self.rates, *names_in(roots, self.rules | self.starts)}
        self.rules = {name: x for name, x in self.rules.items() if name in read}
        self.starts = {name: x for name, x in self.starts.items() if name in read}
        self.columns = {name: x for name, x in self.columns.items() if name in read}
        self.outputs = [name for name in self.outputs if name in read]


def assemble(definitions: Definitions, horizon: float) -> FlatModel:
    """Gather the model's equations and the names and events of all the cases.

    The `horizon` is the longest time from a start to a measurement.
    """
    g, cases, parsed = definitions.g, definitions.cases, definitions.compiled.parsed
    by_case = [definitions.of_case(case) for case in cases]
    infinite = definitions.note_domains(by_case)
    equations = Equations(definitions, infinite)
    _add_default_starts(definitions, equations, by_case)
    system = FlatModel(g)
    system.estimates = {s: definitions.nominal[k] for k, s in definitions.estimates.items()}

    rates, starts = equations.rates(), equations.first_states()
    for name, symbols in equations.states.items():
        moves = [float(name not in case.held) for case in cases]
        factor = _flag(system, f"{name}.moves", moves)
        for symbol, rate, start in np.broadcast(symbols, rates[name], starts[name]):
            system.rates[symbol.detail] = g.multiply(factor, rate)
            system.starts[symbol.detail] = start
    system.starts |= equations.starting_parameters()

    events = Events(definitions, equations, horizon)
    _merge_jumps(system, [events.of_case(case) for case in cases])
    system.starts |= events.counters
    _merge_names(system, by_case)
    _add_outputs(system, equations)
    system.rules |= events.outputs
    _write_starts_in_place(system)

    named = {*parsed.parameters}.union(*(c.resolved(definitions.compiled).settings for c in cases))
    in_study = dict.fromkeys([*parsed.parameters, *(setting.local for setting in parsed.settings)])
    own = (name for name in in_study if name in named and name.isidentifier())
    elements = (symbol.detail for name in own for symbol in definitions.symbols(name).flat)
    system.kept = [*(k for k in elements if k not in infinite), *system.outputs, *events.outputs]
    system.rules = {k: system.rules[k] for k in system.kept if k in system.rules} | system.rules
    return system


def _write_starts_in_place(system: FlatModel) -> None:
    """A starting value needs no name, unless it is estimated, differs by case, or is read twice."""
    readers = Counter(name for start in system.starts.values() for name in names_in([start]))
    for state, start in system.starts.items():
        name = start.detail if isinstance(start, Node) and is_symbol(start) else ""
        if name.startswith(INITIAL) and readers[name] == 1:
            system.starts[state] = system.rules.get(name, start)


def _add_default_starts(
    definitions: Definitions, equations: Equations, by_case: list[dict[str, Number]]
) -> None:
    defaults = {}
    for case, found in zip(definitions.cases, by_case, strict=True):
        given = tuple(k for k, x in equations.starts.items() if x.flat[0].detail in found)
        if given not in defaults:
            defaults[given] = equations.default_starts(given)
        found |= defaults[given]
        varying = case.resolved(definitions.compiled).varying
        for name, start in defaults[given].items() if varying else ():
            if cause := min(varying & {k.partition("[")[0] for k in names_in([start])}, default=""):
                raise InputError(
                    f"the model's own {name} depends on {cause}, which is a function of the "
                    "states. To export it, give that starting value under [initial]."
                )


def _add_outputs(system: FlatModel, equations: Equations) -> None:
    """Make rules of the outputs. A state gives up its name to an output that differs from it."""
    renamed = {}
    for name, values in equations.outputs().items():
        states = equations.states.get(name)
        if states is not None and np.array_equal(states, values):
            continue
        for element, value in zip(element_names(name, values.shape), values.flat, strict=True):
            if element in system.rates:
                renamed[element] = f"{element}.state"
            system.rules[element] = value
            system.outputs.append(element)
    if renamed:
        _rename_states(system, renamed)


def _rename_states(system: FlatModel, names: Mapping[str, str]) -> None:
    g = system.g
    g.moving.update(map(g.symbol, names.values()))
    system.replace({g.symbol(old): g.symbol(new) for old, new in names.items()})
    system.rates = {names.get(name, name): x for name, x in system.rates.items()}
    system.starts = {names.get(name, name): x for name, x in system.starts.items()}
    system.jumps = [
        dataclasses.replace(jump, changes=tuple((names.get(k, k), x) for k, x in jump.changes))
        for jump in system.jumps
    ]


def _merge_names(system: FlatModel, by_case: Sequence[Mapping[str, Number]]) -> None:
    """Give each name one rule. What differs between the cases goes into the `columns`."""
    g = system.g

    def is_plain(value: Number) -> bool:
        return not isinstance(value, Node) or (
            is_symbol(value) and value.detail in system.estimates
        )

    for name in dict.fromkeys(name for found in by_case for name in found):
        if name in system.estimates:
            continue
        # A case that lacks the name does not read it, so any value will do there.
        first = next(found[name] for found in by_case if name in found)
        values = [found.get(name, first) for found in by_case]
        if len({*values}) == 1:
            system.rules[name] = first
        elif all(map(is_plain, values)):
            system.columns[name] = values
        else:
            # A table holds no formulas, so the model has them all, and a column chooses one.
            if plain := [*filter(is_plain, values)]:
                column = [value if is_plain(value) else plain[0] for value in values]
                shared = _flag(system, f"{name}.value", column)
                values = [shared if is_plain(value) else value for value in values]
            forms = list(dict.fromkeys(values))
            chosen = _flag(system, f"{name}.form", [forms.index(x) + 1.0 for x in values])
            limits = [place + 0.5 for place in range(1, len(forms))]
            system.rules[name] = chosen_by(g, chosen, limits, forms)


def _merge_jumps(system: FlatModel, by_case: Sequence[Sequence[FlatEvent]]) -> None:
    """List each event once. One that some cases lack is switched on by a column."""
    g, cases_of = system.g, defaultdict(set)
    for index, jumps in enumerate(by_case):
        repeats = Counter()
        for jump in jumps:
            repeats[jump] += 1  # a dose may be listed twice at one time
            cases_of[jump, repeats[jump]].add(index)
    switches: dict[tuple[float, ...], Number] = {}
    for (jump, _), cases in sorted(cases_of.items(), key=lambda item: item[0][0].rank):
        column = tuple(float(index in cases) for index in range(len(by_case)))
        if column not in switches:
            is_taken = f"{jump.name}.on" in system.columns
            name = f"{jump.name}.on.{len(switches) + 1}" if is_taken else f"{jump.name}.on"
            switches[column] = g.compare("lt", 0.5, _flag(system, name, column))
        trigger = g.both(jump.trigger, switches[column])
        system.jumps.append(dataclasses.replace(jump, trigger=trigger))


def _flag(system: FlatModel, name: str, values: Sequence[Number]) -> Number:
    """Return the one value that all the cases have, or else the symbol of a new column."""
    if len({*values}) == 1:
        return values[0]
    system.columns[name] = [*values]
    return system.g.symbol(name)
