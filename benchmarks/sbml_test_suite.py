"""Compare debjax with the semantic cases of the SBML Test Suite.

    python benchmarks/sbml_test_suite.py SUITE/cases/semantic [--sample 50] [--only 26 172]

The suite is at github.com/sbmlteam/sbml-test-suite. A case passes, is refused, fails openly or is
wrong, at its own tolerances. A model with events goes through debjax's solver. Compiling that for
every case takes an hour, so the formulas of the others are integrated by SciPy, unless `--solver`
is given. Each case is read at its highest level of SBML, or with `--oldest` at its lowest.
"""

import argparse
import ast
import collections
import functools
import graphlib
import math
import random
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.integrate
import scipy.special

import debjax
from debjax.errors import InputError
from debjax.formulas import parse_formula
from debjax.sbml.document import written_out
from debjax.sbml.file import read_document
from debjax.sbml.reading import read_network
from debjax.study.compiled import RawStudy, compile_study

type Compute = Callable[[dict[str, float]], float]
type Courses = dict[str, np.ndarray]

FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "abs", "mod")}
FUNCTIONS |= {name: getattr(np, name) for name in ("floor", "ceil", "where", "equal")}
for circular in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    FUNCTIONS |= {circular: getattr(np, circular), f"a{circular}": getattr(np, f"arc{circular}")}
FUNCTIONS |= {"min": min, "max": max, "factorial": lambda n: scipy.special.gamma(n + 1)}
OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
OPERATORS |= {ast.Pow: np.power, ast.USub: np.negative, ast.Not: np.logical_not}
OPERATORS |= {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater}
OPERATORS |= {ast.GtE: np.greater_equal, ast.And: lambda *x: all(x), ast.Or: lambda *x: any(x)}


@functools.cache
def function_of(text: str) -> Compute:
    """Return a formula as a function of NumPy numbers, which shares no arithmetic with debjax."""

    def build(node: ast.expr) -> Compute:
        match node:
            case ast.Constant(value=value):
                return lambda scope: np.float64(value)
            case ast.Name(id=name):
                return lambda scope: scope[name]
            case ast.Call(func=ast.Name(id=name), args=operands):
                function = FUNCTIONS[name]
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                function, operands = OPERATORS[type(operator)], [left, right]
            case ast.UnaryOp(operator, operand):
                function, operands = OPERATORS[type(operator)], [operand]
            case ast.BoolOp(operator, operands):
                function = OPERATORS[type(operator)]
        parts = [build(operand) for operand in operands]
        return lambda scope: np.float64(function(*(part(scope) for part in parts)))

    return build(parse_formula(text).tree)


def by_scipy(study: dict, times: np.ndarray, names: Iterable[str]) -> Courses | None:
    """Return the course of each name, from the study's formulas."""
    formulas = {k: str(v) for k, v in study["parameters"].items()}
    needs = {k: parse_formula(v).names & formulas.keys() for k, v in formulas.items()}
    order = list(graphlib.TopologicalSorter(needs).static_order())
    states = list(study["equations"])

    def scope_at(t: float, y: np.ndarray) -> dict[str, float]:
        scope = {"pi": math.pi, "inf": math.inf, "t": t, **dict(zip(states, y, strict=True))}
        for name in order:
            scope[name] = function_of(formulas[name])(scope)
        return scope

    def rates(t: float, y: np.ndarray) -> list[float]:
        scope = scope_at(t, y)
        return [function_of(study["equations"][state])(scope) for state in states]

    constants = scope_at(math.nan, np.full(len(states), math.nan))
    start = [function_of(str(study["initial"][state]))(constants) for state in states]
    if not np.isfinite([start, rates(0.0, start)]).all():
        return None
    run = scipy.integrate.solve_ivp(
        rates, (0, times[-1]), start, "LSODA", times, rtol=1e-9, atol=1e-20, max_step=times[-1] / 50
    )
    scopes = [scope_at(t, y) for t, y in zip(run.t, run.y.T, strict=True)]
    return {k: np.array([scope[k] for scope in scopes]) for k in names} if run.success else None


def by_debjax(study: dict, times: np.ndarray, names: Iterable[str]) -> Courses | None:
    """Return the course of each name, from debjax's solver."""
    tables = {key: table for key, table in study.items() if key != "title"}
    result = debjax.simulate(debjax.Study(**tables, tolerance=1e-9), times=times)
    if not all(np.isfinite(result.outputs[state]).all() for state in study["equations"]):
        return None
    return {name: np.asarray(result.outputs[name]) for name in names}


def outcome_of(case: Path, options: argparse.Namespace) -> tuple[str, str]:
    """Return whether a case passes, is refused, fails or is wrong, and why."""
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key: text.strip() for key, _, text in (line.partition(":") for line in lines)}
    ids = {k: re.findall(r"\w+", settings[k]) for k in ("variables", "amount", "concentration")}
    path = sorted(case.glob("*-sbml-l?v?.xml"))[0 if options.oldest else -1]
    try:
        network = read_network(path)
        document = read_document(path)
        columns = {}
        for one in ids["variables"]:
            columns[one] = name = network.names[one]
            if (species := document.getModel().getSpecies(one)) is not None:
                size = network.names[species.getCompartment()]
                is_amount = network.quantities[name].compartment is None
                if is_amount != (one in ids["amount"]):
                    columns[one] = f"{name} {'/' if is_amount else '*'} {size}"
        names = {f"column_{index}": formula for index, formula in enumerate(columns.values())}
        given = {"model": {"outputs": list(names)}, "parameters": names}
        study = written_out(given, network).document
        if options.check:
            compile_study(RawStudy(study, case.name, case.name, case))
        times = float(settings["start"]) + np.arange(int(settings["steps"]) + 1) * float(
            settings["duration"]
        ) / int(settings["steps"])
        if "events" in study and options.without_events:
            return "skipped", ""
        solve = by_debjax if options.solver or "events" in study else by_scipy
        found = solve(study, times, names)
    except InputError as error:
        return "refused", str(error).removeprefix(str(path))
    if found is None:
        return "failed", "the run ended with an error"
    table = pd.read_csv(case / f"{case.name}-results.csv", skipinitialspace=True)
    expected = table.iloc[:, 1:].to_numpy(float).T
    bounds = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
    for one, values, wanted in zip(columns, found.values(), expected, strict=True):
        if not (close := np.isclose(values, wanted, equal_nan=True, **bounds)).all():
            at = close.argmin()
            why = f"{one} is {values[at]:g} and not {wanted[at]:g} at {times[at]:g}"
            return "wrong", f"{why}; {(~close).sum()} times are off"
    return "passed", ""


def main() -> None:
    """Print each case that does not pass, and the totals."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sample", type=int, help="how many cases to draw at random")
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the cases to run")
    parser.add_argument("--solver", action="store_true", help="use debjax's solver for all")
    parser.add_argument("--check", action="store_true", help="also open each as a study")
    parser.add_argument("--oldest", action="store_true", help="read the lowest level of SBML")
    parser.add_argument("--without-events", action="store_true", help="skip models with events")
    options = parser.parse_args()
    cases = sorted(options.folder.glob("[0-9]" * 5))
    cases = [case for case in cases if not options.only or int(case.name) in options.only]
    if options.sample:
        cases = sorted(random.Random(0).sample(cases, options.sample))
    counts = collections.Counter()
    for case in cases:
        with np.errstate(all="ignore"):
            outcome, why = outcome_of(case, options)
        counts[outcome] += 1
        if outcome != "passed":
            print(case.name, outcome, why, flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
