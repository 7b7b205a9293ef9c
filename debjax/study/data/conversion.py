"""Converting from the unit that a table states to the study's unit."""

import functools
import re
from typing import Any

from debjax.errors import InputError
from debjax.models.protocol import Model

# These words all name one unit, a counted individual.
_COUNTED = ("cells", "cell", "animals", "animal", "individuals", "ind", "eggs", "CFU", "cfu")
# Only short, plain text with small powers is passed on to pint's parser.
_PLAIN = re.compile(r"(?:[^\W_]|[ */().%-]|\^-?\d{1,2}(?![\d^])){1,60}")


def factor(given: str, wanted: str) -> float:
    """Return the factor that converts a value from the `given` unit to the `wanted` one.

    Examples:
        >>> factor("days", "h"), round(factor("1e6 cells per mL", "cells/um3") * 1e6, 9)
        (24.0, 1.0)
    """
    if given == wanted:
        return 1.0
    ratio = _quantity(given) / _quantity(wanted)
    if not ratio.dimensionless:
        raise InputError(
            f'"{given}" cannot be converted to "{wanted}", which measures something else. Correct '
            "the unit, or give the study's own under [units]."
        )
    return float(f"{ratio.to('').magnitude:.15g}")


def differ(one: str, other: str) -> bool:
    """Tell whether two units measure the same thing on different scales, as g/L and mg/L do."""
    try:
        return factor(one, other) != 1
    except InputError:
        return False


def model_units(model: Model) -> dict[str, str]:
    """Return the units in which a model's defaults are given, by name."""
    states = {name: state.unit for name, state in model.starts().items() if state.unit}
    units = {"t": model.time_unit} | {k: unit for k, unit in states.items() if "{" not in unit}
    return {name: unit for name, unit in (units | {"size": model.size_unit}).items() if unit}


def _quantity(unit: str) -> Any:
    """Parse a unit as people write it, such as "mg per L" or "um3", into a pint quantity."""
    text = re.sub(r"(?<=[^\W\d])(?<!\d[eE])(-?[1-3])\b", r"^\1", unit.replace(" per ", "/"))
    text = re.sub(r"^(?=/)|^per ", "1/", text.strip()).replace("//", "/")
    try:
        if not _PLAIN.fullmatch(text) or "**" in text:
            raise ValueError
        found = _registry().Quantity(1.0) * _registry().parse_expression(text.replace("hrs", "h"))
        if not 0 < found.magnitude < 1e100:
            raise ValueError
    except Exception:  # pint's parser raises many kinds
        raise InputError(
            f'"{unit[:60]}" is not a unit that can be converted. Write one such as "d", "mg/L", '
            '"umol/L" or "1e6 cells/mL".'
        ) from None
    return found


@functools.cache
def _registry() -> Any:
    import pint  # slow to import

    registry = pint.UnitRegistry(on_redefinition="ignore")
    registry.define(f"individual = [individual] = _ = {' = '.join(_COUNTED)}")
    return registry
