"""The foods of a level that has several, and the names that go with each."""

import string
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from debjax.errors import InputError
from debjax.models.parameters import Scalar, as_float

type Food = int | str
"""A level's number, 0 for the first substrate, or "b", "c" and so on for further substrates."""

FURTHER = tuple(string.ascii_lowercase[1:])  # the letters that name further substrates


def food_name(food: Food) -> str:
    """Return the name of the state that holds a food's concentration, such as `x1` or `x0_b`."""
    return f"x{food}" if isinstance(food, int) else f"x0_{food}"


def suffix(place: int) -> str:
    """Return the ending of a parameter's name for the food at this index: "", "_b", "_c"..."""
    return f"_{FURTHER[place - 1]}" if place else ""


def checked_diet(foods: Sequence[Food]) -> tuple[Food, ...]:
    """Return the foods as a tuple, or raise an `InputError` if any is invalid or repeated."""
    diet = tuple(foods)
    usable = all(type(food) is int or food in FURTHER for food in diet)
    if not (usable and 1 <= len(set(diet)) == len(diet) <= 1 + len(FURTHER)):
        raise InputError(
            f'a diet lists different levels, such as [0, 1], or substrates, such as [0, "b"], not '
            f"{list(diet)}."
        )
    return diet


def for_each(count: int, what: str, **given: Any) -> list[tuple[Scalar, ...]]:
    """Broadcast each keyword argument to a tuple of `count` scalars.

    `what` names the things counted, for the error that any other length raises.
    """
    for name, values in given.items():
        if jnp.shape(as_float(values)) not in ((), (count,)):
            raise InputError(f"{name} takes one number, or one for each of {count} {what}.")
    return [tuple(jnp.broadcast_to(as_float(values), count)) for values in given.values()]
