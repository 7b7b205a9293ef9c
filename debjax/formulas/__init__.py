"""Formulas: arithmetic, comparisons and a few functions, parsed and never given to `eval`."""

import ast
import dataclasses
import functools
import keyword
import operator
import unicodedata
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, SupportsIndex

import jax.numpy as jnp
from jaxtyping import Array

from debjax.errors import InputError
from debjax.formulas.compiler import (
    RESERVED,
    Compiler,
    Compute,
    Shape,
    can_be_negative,
    element_name,
    is_condition,
    with_axes,
)
from debjax.jax_internals.tracing import is_traced
from debjax.limits import LONGEST_FORMULA
from debjax.numerics.guards import guarded

__all__ = [
    "Formula",
    "Shape",
    "element_name",
    "is_usable_name",
    "parse_formula",
    "reference",
    "stacked",
]


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of named values. Two with the same text and shapes share compiled code.

    The values in a scope may have leading batch axes, such as the time. An array's own axes come
    last. A formula that reads arrays must first be told their shapes, by `with_shapes`.

    Attributes:
        text: the formula as it was written.
        names: the names that it reads.
        compute: the function that evaluates it in a scope.
        tree: its syntax tree, if it was parsed from text.
        shape: the shape of its value, without batch axes.
        arrays: the name and the shape of each array that it reads.
    """

    text: str
    names: frozenset[str] = dataclasses.field(compare=False)
    compute: Compute = dataclasses.field(compare=False, repr=False)
    tree: ast.expr | None = dataclasses.field(default=None, compare=False, repr=False)
    shape: Shape = ()
    arrays: tuple[tuple[str, Shape], ...] = ()

    def __call__(self, scope: Mapping[str, Array]) -> Array:
        if "where" in self.text and any(is_traced(scope.get(name)) for name in self.names):
            # A branch that is not taken may be NaN, which must not reach the derivatives.
            return guarded(self.compute)(scope)
        return self.compute(scope)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle a parsed formula as its text, since its function is made of closures."""
        if self.tree is None:
            return super().__reduce_ex__(protocol)
        return _parsed_again, (self.text, self.names, self.arrays, self.shape)

    @property
    def is_name(self) -> bool:
        """Whether it is one bare name."""
        return self.text in self.names

    @property
    def is_condition(self) -> bool:
        """Whether the whole formula is a truth value. Its value is then 1.0 or 0.0."""
        return self.tree is not None and is_condition(self.tree)

    @property
    def can_be_negative(self) -> bool:
        """Whether it has a subtraction, a negation, or a call of log, log10, sin, cos or tanh."""
        return self.tree is not None and can_be_negative(self.tree)

    def with_shapes(self, shapes: Mapping[str, Shape]) -> "Formula":
        """Return the formula for names of these `shapes`. Any other name is one number.

        Raises:
            InputError: if an index or the shapes of two operands do not fit.

        Examples:
            >>> formula = parse_formula("sum(k * N) + N[0]").with_shapes({"N": (2,)})
            >>> formula({"k": jnp.array([1.0, 10.0]), "N": jnp.ones((2, 2))}).tolist()
            [3.0, 21.0]
        """
        arrays = tuple((name, shapes[name]) for name in sorted(self.names) if shapes.get(name))
        if self.tree is None:
            if arrays:
                raise InputError(f'"{arrays[0][0]}" is an array, and one number is needed here.')
            return self
        term = Compiler(dict(arrays)).compile(self.tree)
        return dataclasses.replace(self, compute=term.compute, shape=term.shape, arrays=arrays)

    def broadcast_to(self, shape: Shape) -> "Formula":
        """Return the formula with a value of this `shape`, in which one number is repeated."""
        if self.shape == shape:
            return self
        if not shape:
            raise InputError(
                f'"{self.text}" is an array of the shape {self.shape}, and one number is needed '
                f"here. Take one element, as in {element_name('NAME', [0] * len(self.shape))}, or "
                "a total, as in sum(NAME)."
            )
        if self.shape:
            raise InputError(f'"{self.text}" has the shape {self.shape}, and {shape} is needed.')

        def repeated(scope: Mapping[str, Array]) -> Array:
            value = self(scope)
            return jnp.broadcast_to(with_axes(value, len(shape)), (*jnp.shape(value), *shape))

        return dataclasses.replace(self, compute=repeated, shape=shape)


def reference(name: str) -> Formula:
    """Return the formula that reads one name, which need not be one that a user could type."""
    return Formula(name, frozenset([name]), operator.itemgetter(name))


def stacked(names: Sequence[str], shape: Shape) -> Formula:
    """Return the formula that builds an array from the `names` of its elements, in row order."""

    compute = functools.partial(_stack, tuple(names), shape)
    return Formula(f"{names[0]} to {names[-1]}", frozenset(names), compute, shape=shape)


def _stack(names: Sequence[str], shape: Shape, scope: Mapping[str, Array]) -> Array:
    elements = jnp.stack(jnp.broadcast_arrays(*(scope[name] for name in names)), axis=-1)
    return elements.reshape(*elements.shape[:-1], *shape)


def is_usable_name(name: str) -> bool:
    """Return whether a formula could refer to a parameter of this name."""
    reserved = keyword.iskeyword(name) or name in RESERVED
    return name.isidentifier() and unicodedata.normalize("NFKC", name) == name and not reserved


def parse_formula(text: str, elements: Collection[str] = (), dotted: bool = False) -> Formula:
    """Parse `text`, or raise an `InputError` that says what a formula may hold.

    Args:
        text: the formula.
        elements: names such as `r[0]` that the scope holds by themselves, and not in an array.
        dotted: whether a name may have dots in it, as `initial.X` has.

    Examples:
        >>> formula = parse_formula("max(a, 1) ^ 2 / 4")
        >>> sorted(formula.names), float(formula({"a": jnp.asarray(3.0)}))
        (['a'], 2.25)
        >>> pulse = parse_formula("where(1 < t <= 2, 5, 0)")
        >>> pulse({"t": jnp.array([1.0, 2.0, 3.0])}).tolist()
        [0.0, 5.0, 0.0]
    """
    text = " ".join(text.split())
    if len(text) > LONGEST_FORMULA:
        raise InputError(
            f"a formula may have {LONGEST_FORMULA} characters. Split it into named parts."
        )
    try:
        if "#" in text:
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.replace("^", "**"), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f'"{text}" is not a formula. Write arithmetic such as "2 * k1 / (1 + g1)".'
        ) from None
    if dotted:
        _join_dotted_names(tree)
    compiler = Compiler(None, elements)
    term = compiler.compile(tree.body)
    return Formula(text, frozenset(compiler.names), term.compute, tree.body)


def _join_dotted_names(tree: ast.Expression) -> None:
    """Turn each chain such as `high.initial.X` into one name. Any depth of tree is safe here."""

    def joined(node: Any) -> Any:
        parts, first = [], node
        while isinstance(first, ast.Attribute):
            parts.append(first.attr)
            first = first.value
        if parts and isinstance(first, ast.Name):
            return ast.Name(".".join([first.id, *reversed(parts)]))
        return node

    for node in ast.walk(tree):
        for field, child in ast.iter_fields(node):
            setattr(node, field, [*map(joined, child)] if type(child) is list else joined(child))


def _parsed_again(
    text: str, names: frozenset[str], arrays: tuple[tuple[str, Shape], ...], shape: Shape
) -> Formula:
    formula = parse_formula(text, elements=names, dotted=True)
    return (formula.with_shapes(dict(arrays)) if arrays else formula).broadcast_to(shape)
