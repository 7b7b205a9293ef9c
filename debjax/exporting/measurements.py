"""The series as PEtab's observables, and the text of their formulas."""

import dataclasses
from collections.abc import Sequence

from debjax.exporting.algebra import TIME, in_order, operation
from debjax.exporting.cases import Case
from debjax.exporting.definitions import Definitions
from debjax.exporting.naming import Identifiers
from debjax.exporting.system import FlatModel
from debjax.numerics.llvm.graph import Node, Number
from debjax.study.data.series import Series
from debjax.study.data.single_values import SHARED_SD

# The sign and the precedence of each operator that both versions of PEtab read alike.
_INFIX = {"add": (" + ", 1), "sub": (" - ", 1), "mul": (" * ", 2), "div": (" / ", 2)}
_CALLS = {"exp": "exp", "log": "log", "log10": "log10", "sqrt": "sqrt", "fabs": "abs"}
_PLAIN = {*_INFIX, *_CALLS, "symbol", "neg", "pow"}


@dataclasses.dataclass(frozen=True)
class ObservableRow:
    """What some series observe, and their noise. With `errors`, `sd` is a factor on each row's."""

    formula: Number
    sd: Number
    noise: str
    errors: bool


def observable_of(series: Series, case: Case, definitions: Definitions) -> ObservableRow:
    """Return what a series observes."""
    g, settings = definitions.g, case.resolved(definitions.compiled).settings

    def setting(name: str) -> Number | None:
        return definitions.value(settings[name], case).item() if name in settings else None

    formula = definitions.formula(series.observes).item()
    sd = setting(f"sd.{series.name}")
    if series.trait:
        factor = definitions.term(series.trait.conditions.scale).item()
        formula, sd = g.multiply(formula, factor), setting(SHARED_SD) if sd is None else sd
    sd = 1.0 if sd is None else sd
    if (share := setting(f"relative_sd.{series.name}")) is not None:
        squares = (g.call("pow", part, 2.0) for part in (sd, g.multiply(share, formula)))
        sd = g.call("sqrt", g.add(*squares))
    return ObservableRow(formula, sd, series.keys.noise, "errors" in series.by_row)


def observe(
    system: FlatModel, series: Sequence[Series], observables: Sequence[ObservableRow]
) -> None:
    """Add the formulas to the `observed` ones. One that a table cannot hold becomes a rule."""
    for one, observable in zip(series, observables, strict=True):
        for key, expression in (("observed", observable.formula), ("noise", observable.sd)):
            if (observable, key) in system.observed:
                continue
            if not all(operation(x) in _PLAIN and x.detail != TIME for x in in_order([expression])):
                system.rules[name := f"{key} {one.name}"] = expression
                expression = system.g.symbol(name)
            system.observed[observable, key] = expression


def formula_text(number: Number, ids: Identifiers, precedence: int = 0) -> str:
    """Write an expression as it stands beside an operator of this `precedence`."""
    if not isinstance(number, Node):
        text = repr(float(number)).removesuffix(".0")
        return f"({text})" if number < 0 and precedence else text
    name, args = operation(number), number.args
    if name == "symbol":
        return ids[number.detail]
    if name in _CALLS:
        return f"{_CALLS[name]}({formula_text(args[0], ids)})"
    if name == "neg":
        text, own = f"-{formula_text(args[0], ids, 4)}", 0
    elif name == "pow":
        text, own = "^".join(formula_text(arg, ids, 4) for arg in args), 3
    else:
        sign, own = _INFIX[name]
        text = formula_text(args[0], ids, own) + sign + formula_text(args[1], ids, own + 1)
    return f"({text})" if own < precedence else text
