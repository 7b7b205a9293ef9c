"""Compare debjax with the semantic cases of the SBML Test Suite.

    python benchmarks/sbml_test_suite.py SUITE/cases/semantic [--sample 50] [--only 26 172]

The suite is at github.com/sbmlteam/sbml-test-suite. A case passes, is refused, fails openly or is
wrong, at its own tolerances. Compiling debjax's solver for every case takes an hour, so the
study's formulas and events are solved by SciPy unless `--solver` is given.
Each case is read at its highest level of SBML, or with `--oldest` at its lowest.
"""

import argparse
import ast
import collections
import functools
import graphlib
import itertools
import math
import random
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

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


class Reference:
    """A study's equations and events, solved by SciPy as the manual describes them."""

    def __init__(self, study: dict):
        formulas = {k: str(v) for k, v in study["parameters"].items()}
        needs = {k: parse_formula(v).names & formulas.keys() for k, v in formulas.items()}
        order = graphlib.TopologicalSorter(needs).static_order()
        self.formulas = [(name, function_of(formulas[name])) for name in order]
        self.study, self.states = study, list(study["equations"])
        self.events = study.get("events", [])

    def scope(self, t: float, y: np.ndarray) -> dict[str, float]:
        """Return the value of every name."""
        scope = {"pi": math.pi, "inf": math.inf, "t": t, **dict(zip(self.states, y, strict=True))}
        for name, function in self.formulas:
            scope[name] = function(scope)
        return scope

    def values(self, table: dict, t: float, y: np.ndarray) -> np.ndarray:
        """Return what a table gives each state. One that it leaves out keeps its value."""
        scope = self.scope(t, y)
        return np.array([function_of(str(table.get(k, k)))(scope) for k in self.states])

    def holding(self, t: float, y: np.ndarray) -> np.ndarray:
        """Return whether each event's condition holds. An event at a time is at the start."""
        scope = self.scope(t, y) if self.events else {}
        return np.array([function_of(one.get("when", "1"))(scope) != 0 for one in self.events])

    def after_events(self, t: float, y: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Return the states after the events whose conditions have turned true."""
        for _ in range(1000):
            due, held = (now := self.holding(t, y)) > held, now
            if not due.any():
                return y
            for event in itertools.compress(self.events, due):
                y = self.values(event["set"], t, y)
        return y * math.nan

    def first_change(self, run: Any, held: np.ndarray) -> float:
        """Return the first time in a run at which any condition changes, or else its end."""
        before = run.t[0]
        for after in run.t[1:]:
            if (self.holding(after, run.sol(after)) != held).any():
                while before < (middle := (before + after) / 2) < after:
                    has_changed = (self.holding(middle, run.sol(middle)) != held).any()
                    before, after = (before, middle) if has_changed else (middle, after)
                return after
            before = after
        return before

    def scopes(self, times: np.ndarray) -> Iterator[dict[str, float]]:
        """Yield the value of every name at each time, for as long as the run succeeds."""
        rates = functools.partial(self.values, self.study["equations"])
        t, y = 0.0, self.values(self.study["initial"], 0.0, np.full(len(self.states), math.nan))
        y = self.after_events(t, y, self.holding(t, y) * ["when" in one for one in self.events])
        options = {"rtol": 1e-9, "atol": 1e-16, "max_step": times[-1] / 100, "dense_output": True}
        for stop in times:
            while t < stop:
                if not np.isfinite([y, rates(t, y)]).all():
                    return
                end = max(stop, t + 1e-9 * times[-1])
                options["first_step"] = 1e-3 * (end - t)
                run = scipy.integrate.solve_ivp(rates, (t, end), y, "LSODA", **options)
                if not run.success:
                    return
                held = self.holding(t, y)
                t = min(self.first_change(run, held), stop)
                y = self.after_events(t, run.sol(t), held)
            yield self.scope(t, y)


def by_scipy(study: dict, times: np.ndarray, names: Iterable[str]) -> Courses | None:
    """Return the course of each name, from the study's formulas."""
    scopes = list(Reference(study).scopes(times))
    if len(scopes) < len(times):
        return None
    return {name: np.array([scope[name] for scope in scopes]) for name in names}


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
        if "events" not in study and options.events:
            return "skipped", ""
        solve = by_debjax if options.solver else by_scipy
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
    parser.add_argument("--events", action="store_true", help="skip models without events")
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
