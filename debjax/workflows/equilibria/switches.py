"""What is reported about a model whose rates jump at a threshold of its states."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from debjax.dynamics.equilibria.boundary_faces import BoundaryFace
from debjax.dynamics.equilibria.long_run import has_jump
from debjax.dynamics.equilibria.search import EquilibriumFinder
from debjax.dynamics.equilibria.sliding import rests_on_switches
from debjax.support.findings import Finding

# The values of each parameter at which a range is checked, with one parameter and with two.
_PLACES = {1: 16, 2: 5}


class OnSwitches(NamedTuple):
    """The equilibria on switches: their entries of the summary, their faces, and the warnings."""

    entries: list[dict[str, Any]]
    faces: list[BoundaryFace]
    findings: list[Finding]


def equilibria_on_switches(finder: EquilibriumFinder, first_number: int) -> OnSwitches:
    """Describe the equilibria that lie on a switch, and number them from `first_number`."""
    if not has_jump(finder.faces.problem.autonomous):
        return OnSwitches([], [], [])
    rests = rests_on_switches(finder, np.zeros(0))
    entries = [
        {
            "outputs": rest.outputs,
            "stable": True,
            "eigenvalues": [],
            "present": rest.face.living,
            "invadable": False,
            "isolated": True,
            "on_switch": True,
        }
        for rest in rests
    ]
    numbers = range(first_number, first_number + len(rests))
    findings = [Finding("equilibrium-on-switch", equilibrium=number) for number in numbers]
    return OnSwitches(entries, [rest.face for rest in rests], [*findings, Finding("rates-jump")])


def check_range(finder: EquilibriumFinder) -> list[Finding]:
    """Warn if the rates jump, with a doubt if the culture rests on a switch within the ranges."""
    problem = finder.faces.problem
    if not has_jump(problem.autonomous):
        return []
    for place in itertools.product(*(a.spread(_PLACES[len(problem.axes)]) for a in problem.axes)):
        if rests_on_switches(finder, np.array(place)):
            return [Finding("branch-on-switch", doubt=True, at=problem.at(np.array(place)))]
    return [Finding("rates-jump")]
