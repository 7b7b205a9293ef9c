"""Marking code whose comparisons are no switches, so that the solver need not locate them."""

import functools
from collections.abc import Callable

import jax

CONTINUOUS = "debjax_continuous"
"""The name of the scope that `continuous` opens in a traced function."""


def continuous[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Promise that a function never jumps and hides no brief pulse, whatever it compares.

    The solver takes any other comparison in a model's rates for a switch. That is always safe, but
    it wastes time on one that only guards against a division by 0.
    """

    @functools.wraps(function)
    def marked(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.named_scope(CONTINUOUS):
            return function(*args, **kwargs)

    return marked
