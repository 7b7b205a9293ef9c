"""What is reported about a model whose rates jump at a threshold of its states."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.long_run import has_jump
from debjax.dynamics.equilibria.search import EquilibriumFinder
from debjax.dynamics.equilibria.sliding import sliding_equilibria
from debjax.support.findings import Finding

# The values of each parameter at which a range is checked, with one parameter and with two.
_CHECKED_VALUES = {1: 16, 2: 5}


class OnSwitches(NamedTuple):
    """The equilibria on switches: their entries of the summary, their faces, and the warnings."""

    entries: list[dict[str, Any]]
    faces: list[BoundaryFace]
    findings: list[Finding]


def equilibria_on_switches(finder: EquilibriumFinder, first_number: int) -> OnSwitches:
    """Describe the equilibria that lie on a switch, and number them from `first_number`."""
    if not has_jump(finder.faces.problem.autonomous):
        return OnSwitches([], [], [])
    found = sliding_equilibria(finder, np.zeros(0))
    entries = [
        {
            "outputs": one.outputs,
            "stable": True,
            "eigenvalues": [],
            "present": one.face.living,
            "invadable": False,
            "isolated": True,
            "on_switch": True,
        }
        for one in found
    ]
    numbers = range(first_number, first_number + len(found))
    findings = [Finding("equilibrium-on-switch", equilibrium=number) for number in numbers]
    return OnSwitches(entries, [one.face for one in found], [*findings, Finding("rates-jump")])


def check_range(finder: EquilibriumFinder) -> list[Finding]:
    """Warn if the rates jump, with a doubt if the culture rests on a switch within the ranges."""
    problem = finder.faces.problem
    if not has_jump(problem.autonomous):
        return []
    for place in itertools.product(
        *(a.spread(_CHECKED_VALUES[len(problem.axes)]) for a in problem.axes)
    ):
        if sliding_equilibria(finder, np.array(place)):
            return [Finding("branch-on-switch", doubt=True, at=problem.at(np.array(place)))]
    return [Finding("rates-jump")]
