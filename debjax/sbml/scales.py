"""How small each state of an SBML model may be before its error is judged in absolute terms."""

import graphlib
import math
import statistics
from collections.abc import Mapping

from debjax.sbml.expressions import Expression, Operation, names_in

USUAL_SCALE = 1e-8
"""The scale of a state in a model whose values are about 1 or more."""


def state_scales(
    values: Mapping[str, Expression | None],
    starts: Mapping[str, Expression],
    rates: Mapping[str, Expression],
    sizes: Mapping[str, str],
) -> dict[str, float]:
    """Return each state's scale, which follows the model's units if those make its values tiny.

    Args:
        values: The formula of every name but the states.
        starts: The start of each state.
        rates: The rate of each state, which shows the units if all start at 0.
        sizes: For each state that is the amount of a concentration, its compartment.
    """
    formulas = {**values, **starts}
    needs = {name: names_in(formula or 0.0) for name, formula in formulas.items()}
    known: dict[str, float] = {}
    for name in graphlib.TopologicalSorter(needs).static_order():
        known[name] = _estimate(formulas.get(name) or 0.0, known)
    volumes = {name: _order(known[sizes[name]]) if name in sizes else 1.0 for name in starts}
    shown = [known[name] / volumes[name] for name in starts]
    if not any(map(_is_telling, shown)):
        shown = [_estimate(rates[name], known) / volumes[name] for name in starts]
    typical = _order(statistics.median([abs(x) for x in shown if _is_telling(x)] or [1.0]))
    # A state that starts far below the others may still grow from there.
    return {
        name: min(_order(1.5 * USUAL_SCALE * typical * volumes[name]), _order(known[name]))
        for name in starts
    }


def _is_telling(value: float) -> bool:
    return 1e-100 < abs(value) < math.inf


def _order(value: float) -> float:
    """Return the greatest power of ten that is above neither 1 nor the size of a value."""
    power = math.floor(math.log10(abs(value))) if _is_telling(value) else 0
    return float(f"1e{min(power, 0)}")


def _estimate(expression: Expression, known: Mapping[str, float]) -> float:
    """Return the value of plain arithmetic, and NaN for anything else."""
    if not isinstance(expression, Operation):
        return known.get(expression, 0.0) if isinstance(expression, str) else expression
    operands = [_estimate(one, known) for one in expression.operands]
    try:
        match expression.operator, operands:
            case "+", _:
                return sum(operands)
            case "*", _:
                return math.prod(operands)
            case "-", [value]:
                return -value
            case "/", [above, below]:
                return above / below
            case "^", [base, exponent]:
                return math.pow(base, exponent)
            case _:
                return math.nan
    except (ArithmeticError, ValueError):
        return math.nan
