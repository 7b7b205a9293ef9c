"""A problem compiled by AMICI."""

import importlib
import tempfile
from typing import Any

import numpy as np

from race.problems import Problem


class Compiled:
    """Its parameters are the logarithms of the problem's, and then of the noise scales."""

    def __init__(self, problem: Problem):
        import amici
        import libsbml
        import sympy
        from amici.importers.sbml import SbmlImporter
        from amici.importers.utils import MeasurementChannel

        self.api: Any = importlib.import_module("amici.sim.sundials")
        self.problem, self.folder = problem, tempfile.TemporaryDirectory()
        states = sympy.symbols(f"state:{len(problem.start)}")
        values, sds = sympy.symbols(f"value:{len(problem.values)}"), range(len(problem.sds))
        document = libsbml.SBMLDocument(3, 1)
        model = document.createModel()
        vessel = model.createCompartment()
        vessel.setId("vessel"), vessel.setSize(1.0), vessel.setConstant(True)
        for name in (*map(str, values), *(f"noise{i}" for i in sds)):
            one = model.createParameter()
            one.setId(name), one.setValue(1.0), one.setConstant(True)
        # Shared parts as rules of their own, which AMICI differentiates and computes only once.
        parts, rates = sympy.cse(problem.rates(states, values), sympy.numbered_symbols("part"))
        for part, formula in parts:
            one, rule = model.createParameter(), model.createAssignmentRule()
            one.setId(str(part)), one.setConstant(False), rule.setVariable(str(part))
            rule.setMath(libsbml.parseL3Formula(str(formula).replace("**", "^")))
        for state, start, rate in zip(states, problem.start, rates, strict=True):
            one, rule = model.createSpecies(), model.createRateRule()
            one.setId(str(state)), one.setCompartment("vessel"), one.setInitialConcentration(start)
            (
                one.setConstant(False),
                one.setBoundaryCondition(False),
                one.setHasOnlySubstanceUnits(False),
            )
            rule.setVariable(str(state))
            rule.setMath(libsbml.parseL3Formula(str(rate).replace("**", "^")))
        name = "race_" + problem.name.replace("-", "_")
        seen = [MeasurementChannel(f"seen{i}", formula=f"state{i}", sigma=f"noise{i}") for i in sds]
        SbmlImporter(model).sbml2amici(
            name,
            self.folder.name,
            observation_model=seen,
            compute_conservation_laws=False,
            simplify=None,
        )
        self.model = amici.import_model_module(name, self.folder.name).get_model()
        self.model.set_parameter_scale(self.api.ParameterScaling.ln)
        self.model.set_timepoints(problem.times)
        self.model.set_parameter_list(list(range(len(values))))
        self.data = self.api.ExpData(self.model.get())
        self.data.set_measurements(problem.observed.ravel())
        self.usual = np.log(np.append(problem.values, problem.sds))

    def solver(
        self, tolerance: float, method: str, linear: str = "dense", keep: str = "full"
    ) -> Any:
        """`method` is of the sensitivities: none, forward or adjoint."""
        solver = self.model.create_solver()
        solver.set_relative_tolerance(tolerance), solver.set_absolute_tolerance(tolerance / 1e3)
        solver.set_max_steps(10**5), solver.set_max_steps_backward_problem(10**5)
        solver.set_linear_solver(getattr(self.api.LinearSolver, linear))
        solver.set_return_data_reporting_mode(getattr(self.api.RDataReporting, keep))
        if method != "none":
            solver.set_sensitivity_order(self.api.SensitivityOrder.first)
            solver.set_sensitivity_method(getattr(self.api.SensitivityMethod, method))
            solver.set_relative_tolerance_quadratures(tolerance)
            solver.set_absolute_tolerance_quadratures(tolerance)
        return solver

    def run(self, solver: Any, logs: np.ndarray) -> Any:
        """The first parameters are given, and the rest are the usual ones."""
        self.model.set_free_parameters(np.append(logs, self.usual[len(logs) :]))
        return self.api.run_simulation(self.model, solver, self.data)
