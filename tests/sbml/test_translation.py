"""What the parts of an SBML model become in a study."""

import math

import hypothesis
import hypothesis.strategies as st
import pytest

import debjax
from debjax.sbml import expressions as ex
from debjax.sbml.document import study_of_file
from debjax.sbml.mathml import read_sympy
from tests.sbml.models import created, libsbml, study_of, value_of, write

DECAY = {"species": {"A": 4}, "parameters": {"k": 0.5}, "reactions": {"R": ({"A": -1}, "k * A")}}


def test_equations_are_as_one_would_type_them(tmp_path):
    def describe(model):
        model.getSpecies("A").setName("glucose")
        units = created(model.createUnitDefinition(), Id="hour").createUnit()
        created(units, Kind=libsbml.UNIT_KIND_SECOND, Exponent=1, Scale=0, Multiplier=3600)
        units = created(model.createUnitDefinition(), Id="millimole").createUnit()
        created(units, Kind=libsbml.UNIT_KIND_MOLE, Exponent=1, Scale=-3, Multiplier=1)
        created(model, TimeUnits="hour", SubstanceUnits="millimole", ExtentUnits="millimole")
        model.getCompartment("cell").setUnits("litre")

    study = study_of(
        tmp_path,
        compartments={"cell": 2},
        species={
            "A": 4,
            "B": {"InitialAmount": 3},
            "C": {"InitialAmount": 1, "BoundaryCondition": True},
        },
        parameters={"k": 0.5, "unused": 1},
        reactions={
            "bind": ({"A": -2, "B": 1.5, "C": -1}, "1 * (k * ((A)^2)) * C"),
            "lose": ({"B": -1}, "k * B", {"k": 7}),
        },
        edit=describe,
    )
    assert study["equations"] == {"A": "-2 * bind / cell", "B": "(1.5 * bind - lose) / cell"}
    assert study["parameters"] == {
        "cell": 2,
        "C": "1 / cell",
        "k": 0.5,
        "lose_k": 7,
        "bind": "k * A^2 * C",
        "lose": "lose_k * B",
    }
    assert study["initial"] == {"A": 4, "B": "3 / cell"}
    assert study["meanings"] == {"A": "glucose"}
    assert [study["units"][k] for k in ("t", "A", "bind")] == ["h", "mmol/L", "mmol/h"]


def test_ids_that_a_study_reserves_get_other_names(tmp_path):
    ids = {"t": 2, "t_": 3, "lambda": 5, "_k": 7, "exp": 11, "steady": 13, "tan": 17}

    def set_law(model):
        law = libsbml.ASTNode(libsbml.AST_TIMES)
        for name in ids:
            law.addChild(created(libsbml.ASTNode(libsbml.AST_NAME), Name=name))
        model.getReaction(0).getKineticLaw().setMath(law)

    path = write(tmp_path, **DECAY | {"parameters": ids}, edit=set_law)
    model = debjax.model(path)
    assert {"t_2", "t_", "lambda_", "x_k", "exp_", "steady_", "tan"} < model.parameters().keys()
    assert model.rates(100.0, {"A": 1.0})["A"] == -math.prod(ids.values())


def test_numbers_keep_every_digit(tmp_path):
    path = write(tmp_path, **DECAY | {"reactions": {"R": ({"A": -1}, "k * A * 1.1e-9")}})
    path.write_text(path.read_text().replace('value="0.5"', 'value="0.12345678901234568"'))
    parameters = study_of_file(path)["parameters"]
    assert (parameters["k"], parameters["R"]) == (0.12345678901234568, "k * A * 1.1e-09")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - (b - a) - -b", 4),
        ("a / (b * a) / (a / b)", 1 / 2),
        ("b^2 - a^2 + (a^b)^a + a^(-1)", 5 + 1 / 64 + 0.5),
        ("root(3, b * 9) + sqrt(a * 8) + log(a, 8) + log10(100) + ln(exponentiale)", 7),
        ("tan(a) + sec(a) + coth(a)", math.tan(2) + 1 / math.cos(2) + 1 / math.tanh(2)),
        ("arcsec(a) + arccsch(a) + arctan(b)", math.acos(0.5) + math.asinh(0.5) + math.atan(-3)),
        ("factorial(a + 3) + ceil(b / a) + floor(b / a)", 117),
        ("10 * quotient(b, a) + rem(b, a) + rem(7, b) / 10", -10.9),
        ("piecewise(1, a == 3, 2, a != 3, 4)", 2),
        ("piecewise(ln(b), b > 0, 5)", 5),
        ("piecewise(1, b > 0)", math.nan),
        ("xor(a > 0, b < 0) + 2 * xor(a > 0, b < 0, true) + 4 * implies(b > 0, false)", 6),
        ("lt(b, 0, a) + max(a) + min(a, b, 0)", 0),
        ("swap(b, a)", 5),
        ("avogadro / 1e23", 6.02214179),
    ],
)
def test_mathml(tmp_path, text, expected):
    study = study_of(
        tmp_path,
        parameters={"a": 2, "b": -3, "x": None},
        rules={"x": text},
        functions={"less": "lambda(a, b, a - b)", "swap": "lambda(a, b, less(b, a))"},
    )
    assert value_of(study["parameters"]["x"], a=2, b=-3) == pytest.approx(expected, nan_ok=True)


def test_sympy():
    sympy = pytest.importorskip("sympy")
    a, b = sympy.symbols("a b", real=True)
    tree = sympy.Piecewise((a / (3 * b**2), sympy.Eq(a, 2) & (b < 0)), (sympy.sqrt(a), True))
    tree += sympy.sign(b) * sympy.log(a, 10) - sympy.Max(a, b) ** -1.5 + sympy.acot(a)
    text = ex.text_of(read_sympy(tree, {"a": "a", "b": "c"}))
    for x in (2, 5):
        assert value_of(text, a=x, c=-3) == pytest.approx(float(tree.subs({a: x, b: -3})))


def _combined(children):
    def pair(build, compute):
        return st.tuples(children, children).map(
            lambda two: (build(two[0][0], two[1][0]), compute(two[0][1], two[1][1]))
        )

    return st.one_of(
        pair(lambda x, y: ex.total([x, y]), lambda x, y: x + y),
        pair(lambda x, y: ex.total([x, ex.negative(y)]), lambda x, y: x - y),
        pair(lambda x, y: ex.product([x, y]), lambda x, y: x * y),
        pair(ex.quotient, lambda x, y: x / y if abs(y) > 1e-6 else math.nan),
        children.map(lambda one: (ex.negative(one[0]), -one[1])),
        children.map(lambda one: (ex.apply("^", one[0], 2.0), one[1] ** 2)),
    )


@hypothesis.given(
    st.recursive(st.sampled_from([("a", 1.7), (-3.0, -3.0), (1.0, 1.0)]), _combined, max_leaves=8)
)
def test_the_text_of_an_expression_has_its_value(pair):
    hypothesis.assume(not math.isnan(pair[1]))
    assert value_of(ex.text_of(pair[0]), a=1.7) == pytest.approx(pair[1], rel=1e-9, abs=1e-6)


def test_a_species_may_be_in_hundreds_of_reactions(tmp_path):
    reactions = {f"reaction_{i}": ({"A": -1}, "k * A") for i in range(300)}
    rate = study_of(tmp_path, **DECAY | {"reactions": reactions})["equations"]["A"]
    assert value_of(rate, cell=2, **dict.fromkeys(reactions, 1)) == -150


def test_level_2_stoichiometry_may_be_a_formula(tmp_path):
    def vary(model):
        created(model.getReaction(0).getReactant(0).createStoichiometryMath(), Math="k + time")

    study = study_of(tmp_path, **DECAY, level=(2, 4), edit=vary)
    assert study["equations"] == {"A": "-(k + t) * R / cell"}


def test_a_conversion_factor_scales_each_flow(tmp_path):
    study = study_of(tmp_path, **DECAY, edit=lambda model: model.setConversionFactor("k"))
    assert study["equations"] == {"A": "-k * R / cell"}


def _algebraic(model):
    created(model.createAlgebraicRule(), Math="A - k")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edit": _algebraic}, r"line \d+, algebraic rule: debjax solves no algebraic"),
        ({"reactions": {"R": ({"A": -1}, "delay(A, 1)")}}, 'reaction "R": it uses a delay'),
        ({"events": [{"when": "A < 1", "set": {"A": "2"}, "delay": 1}]}, '"E1": it has a delay'),
        ({"level": (3, 1), "edit": lambda m: m.getReaction(0).setFast(True)}, "fast reaction"),
        ({"edit": lambda m: m.getReaction(0).unsetKineticLaw()}, "no kinetic law"),
        ({"parameters": {"k": None}}, 'parameter "k": it has no value'),
        ({"parameters": {}}, 'it reads "k", which has no value'),
        ({"rates": {"A": "1"}}, 'a reaction or another rule changes "A" too'),
        ({"starts": {"A": "k", "k": "A"}}, "depends on itself"),
        ({"rules": {"k": "rateOf(A)"}}, "depends on itself"),
        ({"functions": {"f": "lambda(x, f(x))"}, "starts": {"A": "f(1)"}}, "calls itself"),
        ({"starts": {"A": "f(1)"}}, "does not define"),
    ],
)
def test_what_cannot_be_held_is_refused_by_name(tmp_path, changes, message):
    with pytest.raises(debjax.InputError, match=f"model.xml, .*{message}"):
        study_of(tmp_path, **DECAY | changes)


def test_functions_that_double_each_other_are_refused(tmp_path):
    functions = {f"f{i + 1}": f"lambda(x, f{i}(x) / f{i}(x + 1))" for i in range(60)}
    with pytest.raises(debjax.InputError, match="too long"):
        study_of(
            tmp_path, **DECAY, functions={"f0": "lambda(x, x)"} | functions, starts={"A": "f60(k)"}
        )
