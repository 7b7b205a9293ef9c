"""A PEtab problem as pyPESTO imports it for AMICI."""

import functools
import itertools
import logging
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import amici.sim.sundials as api
import numpy as np
import pypesto
import pypesto.optimize
import pypesto.petab

from race.petab.collection import POINTS, Benchmark
from race.petab.ladder import Answer, Way, miss

# The absolute tolerance is tried at these shares of the relative one.
ABSOLUTE = 1.0, 1e-3, 1e-6
# The second leaves the sensitivities out of the control of the error.
METHODS = "forward", "forward unchecked", "adjoint"
STEADY = "integrationOnly", "integrateIfNewtonFails"


class Setting(NamedTuple):
    method: str = "forward"
    linear: str = "KLU"
    steady: str = STEADY[0]
    absolute: float = 1e-3


class Peer:
    """The model is compiled into a folder of `models`, unless it is there already."""

    def __init__(self, benchmark: Benchmark, models: Path):
        logging.disable(logging.CRITICAL)  # AMICI logs each failed solve
        warnings.simplefilter("ignore")
        name, self.benchmark = benchmark.name, benchmark
        self.problem: Any = pypesto.petab.PetabImporter.from_yaml(
            str(benchmark.yaml), output_folder=str(models / name), model_name=name
        ).create_problem(verbose=False)
        names = [self.problem.x_names[i] for i in self.problem.x_free_indices]
        assert names == benchmark.parameters
        # A problem with a prior has a sum of objectives, of which the first simulates.
        self.inner = getattr(self.problem.objective, "_objectives", [self.problem.objective])[0]
        self.has_steady = any(len(d.fixed_parameters_pre_equilibration) for d in self.inner.edatas)

    def choose(self, setting: Setting, tolerance: float) -> None:
        model = self.inner.amici_model
        solver = self.inner.amici_solver = model.create_solver()
        solver.set_relative_tolerance(tolerance)
        solver.set_absolute_tolerance(tolerance * setting.absolute)
        solver.set_relative_tolerance_quadratures(tolerance)
        solver.set_absolute_tolerance_quadratures(tolerance * setting.absolute)
        solver.set_max_steps(10**4 if tolerance > 1e-9 else 10**5)
        solver.set_linear_solver(getattr(api.LinearSolver, setting.linear))
        solver.set_sensitivity_method(getattr(api.SensitivityMethod, setting.method.split()[0]))
        if setting.method == "forward unchecked":
            solver.set_absolute_tolerance_fsa(1e30)
        if self.has_steady:
            solver.set_newton_max_steps(0 if setting.steady == STEADY[0] else 40)
            solver.set_sensitivity_method_pre_equilibration(solver.get_sensitivity_method())
            model.set_steady_state_computation_mode(
                getattr(api.SteadyStateComputationMode, setting.steady)
            )
            model.set_steady_state_sensitivity_mode(
                getattr(api.SteadyStateSensitivityMode, setting.steady)
            )

    def gradient(self, point: np.ndarray) -> Answer:
        """The bare time is that of AMICI's C++ alone, without pyPESTO's mapping of parameters."""
        simulate, bare = api.run_simulations, []

        def timed(*arguments: Any, **keywords: Any) -> Any:
            began = time.process_time()
            found = simulate(*arguments, **keywords)
            bare.append(time.process_time() - began)
            return found

        api.run_simulations, began = timed, time.process_time()
        try:
            value, gradient = self.problem.objective(point, sensi_orders=(0, 1))
        finally:
            api.run_simulations = simulate
        return Answer(-value, -gradient, time.process_time() - began, sum(bare))

    def at(self, setting: Setting, tolerance: float, point: np.ndarray) -> Answer:
        self.choose(setting, tolerance)
        return self.gradient(point)

    def reference(self) -> tuple[np.ndarray, list[Answer]]:
        """The first nearby points that can be solved, since Crauste's model explodes at some."""
        solved = (
            point
            for point in self.benchmark.nearby(10 * POINTS)
            if np.isfinite(self.at(Setting(), 1e-7, point).value)
        )
        points = np.array([*itertools.islice(solved, POINTS)])
        for tolerance, absolute in itertools.product((1e-13, 1e-12, 1e-11), (1e-3, 1.0)):
            found = [self.at(Setting(absolute=absolute), tolerance, point) for point in points]
            if np.isfinite([one.value for one in found]).all():
                return points, found
        raise RuntimeError("AMICI cannot solve this problem at a tight tolerance.")

    def ways(self, point: np.ndarray, reference: Answer) -> Iterator[Way]:
        """Each method with the linear solver and the way to a steady state that suit it best."""

        def cost(setting: Setting) -> float:
            tries = [self.at(setting, 1e-7, point) for _ in range(2)]
            is_sound = miss(tries[0], reference) < 1e-2
            return min(one.bare for one in tries) * (1 if is_sound else 1e6)

        modes = STEADY if self.has_steady else STEADY[:1]
        for method in METHODS:
            choices = itertools.product([method], ("KLU", "dense"), modes)
            best = min(itertools.starmap(Setting, choices), key=cost)
            for absolute in ABSOLUTE:
                how = f"{method}, {best.linear}, " + f"{best.steady}, " * self.has_steady
                call = functools.partial(self.at, best._replace(absolute=absolute))
                yield Way(f"{how}atol {absolute:g} of rtol", call)

    def fit(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """Where Fides ends with pyPESTO's default settings, and its CPU seconds."""
        began = time.process_time()
        self.problem.set_x_guesses(self.problem.get_full_vector(start)[None])
        optimiser = pypesto.optimize.FidesOptimizer(verbose=logging.CRITICAL)
        found = pypesto.optimize.minimize(self.problem, optimiser, 1, progress_bar=False)
        end = found.optimize_result.x[0]
        end = start if end is None else self.problem.get_reduced_vector(end)
        return end, time.process_time() - began
