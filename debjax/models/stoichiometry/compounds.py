"""Chemical formulas."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from debjax.errors import InputError

CHARGE = "charge"

_ELEMENTS = (
    "H Li B C N O F Na Mg Al Si P S Cl K Ca V Cr Mn Fe Co Ni Cu Zn As Se Br Sr Mo Ag Cd I Ba W Hg "
    "Pb U"
)
# An element or a closing bracket with its optional count, or else an opening bracket.
_TOKEN = re.compile(r"([A-Z][a-z]?|\))(\d+(?:\.\d+)?|\.\d+)?|(\()")


def composition(formula: str | Mapping[str, Any]) -> dict[str, Any]:
    """Parse a formula into the amount of each element, and any charge, in one mole of it.

    A mapping of elements to amounts is copied as it is.

    Examples:
        >>> composition("CH1.8O0.5"), composition("(NH4)2SO4")["H"], composition("SO4^2-")["charge"]
        ({'C': 1.0, 'H': 1.8, 'O': 0.5}, 8.0, -2.0)
    """
    if isinstance(formula, Mapping):
        return dict(formula)
    text = str(formula).strip()
    sign = re.search(r"(?:\^(\d*))?([+-])$", text)
    body = text[: sign.start()] if sign else text
    groups = [defaultdict(float)]  # a stack, with a further entry for each open bracket
    end = 0  # how much of the body has been read
    for token in _TOKEN.finditer(body):
        symbol = token[1]
        count = float(token[2] or 1)
        if token.start() != end or (symbol == ")" and len(groups) == 1):
            break
        if re.match(r"0\d", token[2] or "") or token[2] == "0":
            raise InputError(f'"{text}" has the digit 0 where the letter O may be meant.')
        end = token.end()
        if token[3]:
            groups.append(defaultdict(float))
        elif symbol == ")":
            for element, amount in groups.pop().items():
                groups[-1][element] += amount * count
        elif symbol in _ELEMENTS.split():
            groups[-1][symbol] += count
        else:
            raise InputError(f'"{text}" has "{symbol}", which is not a known element.')
    if end != len(body) or len(groups) != 1 or not groups[0]:
        raise InputError(
            f'"{text}" is not a chemical formula. Write it like "CH1.8O0.5", "NH4+" or "SO4^2-".'
        )
    amounts = dict(groups[0])
    if sign:
        amounts[CHARGE] = float(sign[2] + (sign[1] or "1"))
    return amounts
