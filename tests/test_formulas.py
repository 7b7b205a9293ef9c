import math

import jax.numpy as jnp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from debjax import InputError
from debjax.formulas import parse_formula

SCOPE = {"a": jnp.asarray(2.0), "b": jnp.asarray(-3.0)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + a * b", -5),
        ("-a ^ 2", -4),
        ("2 * a ** 3 ^ 2", 1024),
        ("b ^ 2", 9),
        ("1 / 2", 0.5),
        (" a /\n (b + 3)", math.inf),
        ("exp(log(a)) + log10(1e3) + sqrt(abs(3 * b))", 8),
        ("min(a, b, 0) * max(a, b)", -6),
        ("sin(pi / 2) + cos(0) + tanh(0)", 2),
        ("9" * 400, math.inf),
    ],
)
def test_arithmetic(text, expected):
    assert parse_formula(text)(SCOPE) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "a b",
        "0,5",
        "a # b",
        "a.real",
        "a[b]",
        "a[-1]",
        "a[0.5]",
        "a[0:2]",
        "a[0][1]",
        "sum(a, b)",
        "a < b",
        "a % b",
        "True",
        "'a'",
        "1j",
        "lambda: a",
        "print(a)",
        "exp(a, b)",
        "max(a)",
        "exp(x=a)",
        "max(*a, b)",
        "-" * 500 + "a",
        "(" * 500 + "a" + ")" * 500,
        "a + " * 1000 + "a",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError):
        parse_formula(text)


@given(st.lists(st.sampled_from([*"ab12.e+-*/^(), \0'[", "exp", "max", "if"]), max_size=12))
def test_any_text_gives_a_number_or_an_input_error(pieces):
    try:
        formula = parse_formula("".join(pieces))
    except InputError:
        return
    assert formula(dict.fromkeys(formula.names, jnp.asarray(2.0))).shape == ()
