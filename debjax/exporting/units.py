"""Units such as `mg/L/h` as SBML's products of base units."""

import re
from typing import NamedTuple

from debjax.errors import InputError
from debjax.study.data.conversion import factor

_KINDS = {"g": "gram", "m": "metre", "L": "litre", "mol": "mole", "s": "second", "J": "joule"}
_KINDS |= {"K": "kelvin", "cell": "item"}
_TOKEN = re.compile(r"[/()]|([^\W\d_]+|1(?!\d))(?:\^?(-?\d))?|[ *]")


class Factor(NamedTuple):
    """A power of some multiple of a base unit."""

    kind: str
    multiplier: float
    exponent: int


def factors_of(unit: str) -> tuple[Factor, ...]:
    """Return the factors of a unit, or none if SBML has no base unit for some part of it.

    Examples:
        >>> factors_of("1/h")
        (Factor(kind='second', multiplier=3600.0, exponent=-1),)
        >>> [(f.kind, f.exponent) for f in factors_of("(mg/L)/(cells/mL)")], factors_of("OD")
        ([('gram', 1), ('litre', -1), ('item', -1), ('litre', 1)], ())
    """
    tokens = list(_TOKEN.finditer(unit))
    if "".join(token[0] for token in tokens) != unit or unit.count("(") != unit.count(")"):
        return ()
    found, brackets, sign = [], [1], 1
    for token in tokens:
        if token[0] == "/":
            sign = -brackets[-1]
        elif token[0] == "(":
            brackets.append(sign)
        elif token[0] == ")" and len(brackets) > 1:
            sign = brackets.pop()
        elif token[1] not in (None, "1"):
            if (base := _base_of(token[1])) is None:
                return ()
            found.append(Factor(*base, sign * int(token[2] or 1)))
    return tuple(found)


def _base_of(word: str) -> tuple[str, float] | None:
    for symbol, kind in _KINDS.items():
        try:
            return kind, factor(word, symbol)
        except InputError:
            continue
    return None
