"""JAX's random bits, so that a sampler draws the same numbers on either lowering.

The generator is Threefry-2x32 with 20 rounds (Salmon and others, "Parallel random numbers: as
easy as 1, 2, 3", 2011). A key is held as one integer, with its first word in the upper half.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from debjax.numerics.llvm.arrays.lazy import Index, Lazy, Workspace
from debjax.numerics.llvm.graph import Graph, Number, UnsupportedError

# The mask of the low 32 bits.
_WORD = 2**32 - 1
# The constant in Threefry's key schedule.
_PARITY = 0x1BD11BDA
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY = np.dtype(np.uint64)


def _joined(g: Graph, high: Number, low: Number) -> Number:
    return g.pure("or", "int", g.pure("shl", "int", high, 32), low)


def _words(g: Graph, key: Number) -> tuple[Number, Number]:
    return g.pure("lshr", "int", key, 32), g.pure("and", "int", key, _WORD)


def _threefry(g: Graph, key: Number, counter: Number) -> Number:
    def add(a: Number, b: Number) -> Number:
        return g.pure("and", "int", g.add(a, b), _WORD)

    def xor(a: Number, b: Number) -> Number:
        return g.pure("xor", "int", a, b)

    first, second = _words(g, key)
    schedule = first, second, xor(xor(first, second), _PARITY)
    x, y = first, add(counter, second)
    for turn in range(1, 6):
        for places in _ROTATIONS[1 - turn % 2]:
            x = add(x, y)
            rotated = g.pure("lshr", "int", _joined(g, y, y), 32 - places)
            y = xor(x, g.pure("and", "int", rotated, _WORD))
        x, y = add(x, schedule[turn % 3]), add(y, g.add(schedule[(turn + 1) % 3], turn))
    return _joined(g, x, y)


def _wrap(w: Workspace, out: Any, words: Lazy, impl: Any) -> Lazy:
    if impl.name != "threefry2x32" or not jax.config.jax_threefry_partitionable:  # pyright: ignore[reportAttributeAccessIssue]
        raise UnsupportedError("the program uses another generator than JAX's usual one")
    return Lazy(out.shape, _KEY, lambda i: _joined(w.graph, words[(*i, 0)], words[(*i, 1)]), 3)


def _unwrap(w: Workspace, out: Any, keys: Lazy) -> Lazy:
    def word(index: Index) -> Number:
        return w.graph.where(
            w.graph.compare("eq", index[-1], 0), *_words(w.graph, keys[index[:-1]])
        )

    return Lazy(out.shape, out.dtype, word, keys.cost + 3)


def _draws(w: Workspace, out: Any, keys: Lazy, shape: Any, bit_width: int = 64, **_: Any) -> Lazy:
    """New keys and random bits alike are the generator's answers to 0, 1, 2 and so on."""
    if bit_width != 64 or math.prod(shape) > _WORD:
        raise UnsupportedError("the program draws short random numbers, or very many")
    g = w.graph

    def draw(index: Index) -> Number:
        counter: Number = 0
        for length, place in zip(shape, index[len(keys.shape) :], strict=True):
            counter = g.add(g.multiply(counter, length), place)
        return _threefry(g, keys[index], counter)

    return w.materialised(Lazy(out.shape, _KEY, draw))


RULES: dict[str, Callable[..., Lazy]] = {
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    "random_split": _draws,
    "random_bits": _draws,
}
