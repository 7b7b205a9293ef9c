"""Whether the rates of a study still read the time, once its numbers are put in."""

import ast
from collections.abc import Mapping
from typing import Any

from debjax.formulas import parse_formula
from debjax.sbml.expressions import TIME


def rates_read_time(rates: Mapping[str, str], values: Mapping[str, Any]) -> bool:
    """Return whether any of the `rates` may change with the time alone, given these parameters.

    Examples:
        >>> pulse = {"input": "dose * where(t < 5, 1, 0)"}
        >>> [rates_read_time({"A": "input - A"}, pulse | {"dose": x}) for x in (0.0, 2.0)]
        [False, True]
    """
    known: dict[str, float | str | None] = {TIME: TIME}

    def of_name(name: str) -> float | str | None:
        if name not in known:
            known[name] = None
            if isinstance(raw := values.get(name), str):
                known[name] = of_node(parse_formula(raw).tree)
            elif isinstance(raw, float):
                known[name] = raw
        return known[name]

    def of_node(node: Any) -> float | str | None:
        """Return a number that the node always is, `TIME` if it reads that, and else `None`."""
        if isinstance(node, ast.Constant):
            return float(node.value)  # pyright: ignore[reportArgumentType]
        if isinstance(node, ast.Name):
            return of_name(node.id)
        children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        parts = [of_node(child) for child in children if isinstance(child, ast.expr)]
        match node:
            case ast.BinOp(op=ast.Mult()) if 0.0 in parts:
                return 0.0
            case ast.BinOp(op=ast.Div()) | ast.UnaryOp(op=ast.USub()) if parts[0] == 0.0:
                return 0.0
            case ast.Call(func=ast.Name(id="where")) if parts[1] == parts[2] == 0.0:
                return 0.0
        return TIME if TIME in parts else None

    return any(of_node(parse_formula(rate).tree) == TIME for rate in rates.values())
