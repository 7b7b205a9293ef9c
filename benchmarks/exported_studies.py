"""Exports some studies to PEtab, lints them, and compares AMICI's log likelihood with debjax's.

It needs AMICI and a C++ compiler, and for the Dent studies `DEBJAX_DATA`. The exit status is 1 if
a problem fails the linter or a log likelihood differs by more than 1e-6.
"""

import argparse
import importlib
import logging
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import debjax

DENT = Path(__file__).parents[1] / "fitting" / "dent1976"
STUDIES = ("dent-least-squares", "dent-posterior", "shifted-culture")
ALLOWED, TOLERANCE = 1e-6, 1e-12


class Comparison(NamedTuple):
    name: str
    is_valid: bool
    ours: float
    amici: float

    @property
    def agrees(self) -> bool:
        return self.is_valid and abs(self.ours - self.amici) <= ALLOWED


def shifted_culture() -> debjax.Study:
    """Synthetic data of two chemostats, with a steady start, schedules, doses and transfers."""
    times = np.array([1.0, 4, 7, 11, 16, 23, 31])
    table = pd.DataFrame({"h": times, "x": 30 + 8 * np.sin(times), "se": 1 + times / 20})
    data = {"data": table, "time": "h", "value": "x"}
    return debjax.Study(
        {"name": "droop", "levels": 1},
        parameters={
            "D": {"steps": [[0, 0.2], [10, 0.05]]},
            "k1": {"prior": "lognormal", "median": 8, "sigma": 1},
        },
        initial={"steady": {"D": {"start": 0.1, "lower": 0.01, "upper": 0.2}}},
        experiments={
            "stepped": {},
            "ramped": {"parameters": {"x_r": {"ramps": [[0, 100], [20, 60]]}, "k1": {"start": 5}}},
        },
        doses=[{"time": [5, 20], "state": "x0", "amount": {"start": 30}, "experiment": "stepped"}],
        transfers=[{"every": 12.5, "keep": 0.7, "experiment": "ramped"}],
        series=[
            {**data, "observes": "x1", "noise": "lognormal", "sd": 0.3, "experiment": "stepped"},
            {**data, "observes": "x0 + x1", "noise": "laplace", "sd": 9, "experiment": "stepped"},
            {**data, "observes": "x1", "errors": "se", "sd": {"start": 8}, "experiment": "ramped"},
        ],
        synthetic=True,
    )


def study_named(name: str) -> debjax.Study:
    if name == "shifted-culture":
        return shifted_culture()
    return debjax.Study.from_file(DENT / f"{name.removeprefix('dent-')}.toml")


def amici_log_likelihood(problem: Any, folder: Path) -> float:
    """At the nominal values. AMICI compiles the model into `folder`."""
    importer: Any = importlib.import_module("amici.importers.petab.v1")
    simulator: Any = importlib.import_module("amici.sim.sundials.petab.v1")

    model = importer.import_petab_problem(
        problem,
        output_dir=folder,
        model_name=folder.name,
        generate_sensitivity_code=False,
        verbose=False,
    )
    solver = model.create_solver()
    solver.set_relative_tolerance(1e-14)
    solver.set_absolute_tolerance(1e-20)
    solver.set_relative_tolerance_steady_state(1e-12)
    solver.set_absolute_tolerance_steady_state(1e-13)
    solver.set_max_steps(10**6)
    return float(simulator.simulate_petab(problem, amici_model=model, solver=solver)["llh"])


def comparisons(names: list[str], scratch: Path) -> Iterator[Comparison]:
    import petab.v1

    for name in names:
        study = study_named(name).with_tolerance(TOLERANCE)
        problem = petab.v1.Problem.from_yaml(debjax.export_petab(study, scratch / name)["problem"])
        is_valid = not petab.v1.lint_problem(problem)
        theirs = amici_log_likelihood(problem, scratch / f"amici_{name.replace('-', '_')}")
        yield Comparison(name, is_valid, float(study.log_likelihood(study.start)), theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", choices=STUDIES, help="by default all")
    names = parser.parse_args().studies or [*STUDIES]
    logging.disable(logging.INFO)
    found = []
    print("| Study | PEtab's linter | debjax | AMICI | Difference |\n" + "| --- " * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for one in comparisons(names, Path(scratch)):
            found.append(one)
            numbers = f"{one.ours:.9f} | {one.amici:.9f} | {abs(one.ours - one.amici):.1e}"
            print(
                f"| {one.name} | {'passes' if one.is_valid else 'fails'} | {numbers} |", flush=True
            )
    sys.exit(not all(one.agrees for one in found))


if __name__ == "__main__":
    main()
