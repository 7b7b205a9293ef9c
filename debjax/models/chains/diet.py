"""The foods of a level that has several, and the names that go with each."""

import string
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from debjax.errors import InputError
from debjax.models.parameters import Scalar, as_float

type Food = int | str
"""A level's number, 0 for the first substrate, or "b", "c" and so on for further substrates."""

FURTHER = tuple(string.ascii_lowercase[1:])


def food_name(food: Food) -> str:
    """The name of its concentration."""
    return f"x{food}" if isinstance(food, int) else f"x0_{food}"


def suffix(place: int) -> str:
    """What follows a parameter's name for the food at this place in a diet."""
    return f"_{FURTHER[place - 1]}" if place else ""


def checked_diet(foods: Sequence[Food]) -> tuple[Food, ...]:
    """The `foods`, or an `InputError` if they are no diet."""
    diet = tuple(foods)
    usable = all(type(food) is int or food in FURTHER for food in diet)
    if not (usable and 1 <= len(set(diet)) == len(diet) <= 1 + len(FURTHER)):
        raise InputError(
            f'a diet lists different levels, such as [0, 1], or substrates, such as [0, "b"], not '
            f"{list(diet)}."
        )
    return diet


def for_each(count: int, what: str, **given: Any) -> list[tuple[Scalar, ...]]:
    """Each of the `given` as `count` numbers."""
    for name, values in given.items():
        if jnp.shape(as_float(values)) not in ((), (count,)):
            raise InputError(f"{name} takes one number, or one for each of {count} {what}.")
    return [tuple(jnp.broadcast_to(as_float(values), count)) for values in given.values()]
