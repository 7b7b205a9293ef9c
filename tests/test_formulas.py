import math
import pickle

import jax
import jax.numpy as jnp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from debjax import InputError
from debjax.formulas import is_usable_name, parse_formula

TESTS = ["<", ">=", " and ", "not ", "where"]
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
        ("b ^ -2 + a ^ 0.5", 1 / 9 + math.sqrt(2)),
        ("(a > b) + (a >= 2) + (a < 2) + (b <= -3)", 3),
        ("-(a > b)", -1),
        ("b < 0 < a", 1),
        ("b < a < 0", 0),
        ("a > 0 and b > 0", 0),
        ("a > 0 or b > 0 and b > 1", 1),
        ("not a > 3", 1),
        ("where(a > b, a, b) + where(a - 2, 10, 20)", 22),
        ("1e20 * expm1(log1p(a / 1e20))", 2),
        ("floor(b / a) + mod(b, a)", -1),
        ("ceil(b / a) + floor(factorial(a + 3)) + equal(a, 2) + equal(a, b)", 120),
        ("atan(tan(a / 2)) + asinh(sinh(b)) + acosh(cosh(a))", 0),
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
        "a in b",
        "where(a, b)",
        "mod(a)",
        "not " * 200 + "a",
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


@given(st.lists(st.sampled_from([*"ab12.e+-*/^(), \0'[", "exp", "max", "if", *TESTS]), max_size=12))
def test_any_text_gives_a_number_or_an_input_error(pieces):
    try:
        formula = parse_formula("".join(pieces))
    except InputError:
        return
    assert formula(dict.fromkeys(formula.names, jnp.asarray(2.0))).shape == ()


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("a == 2", "Use <, <=, > or >="),
        ("a if a > b else b", "Write where"),
        ("a % b", "Write mod"),
        ("(a > 0) & (b > 0)", '"and" or "or"'),
    ],
)
def test_the_habits_of_other_languages_get_advice(text, advice):
    with pytest.raises(InputError, match=advice):
        parse_formula(text)


def test_a_condition_is_told_from_a_number():
    assert all(parse_formula(text).is_condition for text in ("a < b", "not a", "(a or b)"))
    assert not any(parse_formula(text).is_condition for text in ("a", "2 * (a < b)"))
    assert not parse_formula("where(a - b > 0, a, b)").can_be_negative


def test_a_parameter_may_have_the_name_of_a_newer_function():
    scope = {"where": jnp.asarray(1.0), "floor": jnp.asarray(2.5), "mod": jnp.asarray(3.0)}
    assert all(map(is_usable_name, scope))
    assert parse_formula("where(where > 0, floor(floor), mod)")(scope) == 2


def test_tests_on_arrays_go_element_by_element():
    formula = parse_formula("sum(where(N > k, N, 0))").with_shapes({"N": (3,)})
    scope = {"N": jnp.array([[1.0, 2.0, 4.0]] * 2), "k": jnp.array([0.0, 3.0])}
    assert formula(scope).tolist() == [7, 4]


@pytest.mark.parametrize(
    ("text", "slopes"),
    [
        ("(z / a)^p + a", {"a": 1, "p": 0}),
        ("sqrt(z * a) + p", {"a": 0, "p": 1}),
        ("where(z > a, (z - a)^p, a * p)", {"a": 0.7, "p": 2}),
        ("where(z > 0, a / z + p * log(z), a^2)", {"a": 4, "p": 0}),
    ],
)
def test_derivatives_are_right_at_0_and_beside_a_branch_that_is_not_taken(text, slopes):
    formula = parse_formula(text)
    found = jax.jit(jax.grad(lambda free, z: formula({**free, "z": z})))({"a": 2.0, "p": 0.7}, 0.0)
    assert found == pytest.approx(slopes)


def test_a_whole_exponent_stays_an_integer_power():
    assert "integer_pow[y=-2]" in str(jax.make_jaxpr(parse_formula("a^-2"))(SCOPE))


def test_a_dotted_name_is_one_name_and_survives_pickling():
    formula = parse_formula("sum(high.r) + high.r[0] / initial.X", dotted=True)
    again = pickle.loads(pickle.dumps(formula.with_shapes({"high.r": (2,)})))
    assert again.names == {"high.r", "initial.X"}
    assert again({"high.r": jnp.array([1.0, 2.0]), "initial.X": jnp.asarray(4.0)}) == 3.25
    for text in ("(a + b).real", "a.conjugate()"):
        with pytest.raises(InputError):
            parse_formula(text, dotted=True)
