"""A PEtab problem as debjax opens it. Its vectors are natural logarithms, in its own order."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

import debjax
from debjax.inference.optimise.multistart.search import polish, search
from debjax.study.study import compiled_of
from race.petab.collection import Benchmark
from race.petab.ladder import Answer, Way

LN10 = np.log(10)


class Own:
    def __init__(self, benchmark: Benchmark):
        jax.config.update("jax_enable_compilation_cache", False)
        self.study = debjax.Study.from_file(benchmark.yaml)
        self.problem = compiled_of(self.study).problem
        self.order = np.array([benchmark.parameters.index(name) for name in self.study.names])
        assert len(self.order) == len(benchmark.parameters)
        assert self.problem.free_parameters.logged.all()

    def vectors(self, points: np.ndarray) -> np.ndarray:
        return np.clip(LN10 * points[..., self.order], *self.problem.free_parameters.bounds)

    def gradient(self, function: Callable[[np.ndarray], Any], point: np.ndarray) -> Answer:
        """All of the call counts, so the bare time is the whole time."""
        vector, began = self.vectors(point), time.process_time()
        value, gradient = map(np.asarray, function(vector))
        spent = time.process_time() - began
        return Answer(float(value), LN10 * gradient[self.order.argsort()], spent, spent)

    def first_gradient(self, point: np.ndarray) -> Answer:
        return self.gradient(jax.jit(jax.value_and_grad(self.study.log_density)), point)

    def compiled_for(self, tightest: float) -> Callable[[float, np.ndarray], Answer]:
        """The same as `first_gradient`, with the tolerance an argument so that it compiles once."""
        density = self.problem.with_tolerance(tightest).density

        @jax.jit
        @functools.partial(jax.value_and_grad, argnums=1)
        def both(tolerance: Any, vector: Any) -> Any:
            chosen = eqx.tree_at(lambda tree: tree.integrator.tolerance, density, tolerance)
            return chosen(vector).log_density

        both(np.float64(1e-2), self.problem.free_parameters.start)
        return lambda tolerance, point: self.gradient(
            functools.partial(both, np.float64(tolerance)), point
        )

    def ways(self) -> Iterator[Way]:
        yield Way("reverse mode", self.compiled_for(float(self.problem.integrator.tolerance)))

    def fit(self, starts: np.ndarray) -> tuple[np.ndarray, float]:
        """The search and the polish of `debjax fit --starts TABLE`, and their CPU seconds."""

        def quietly(*_: Any) -> None:
            pass

        began = time.process_time()
        found = search(self.problem, self.vectors(starts), np.random.default_rng(0), quietly)
        ends = polish(*found, quietly).vectors
        return ends[:, self.order.argsort()] / LN10, time.process_time() - began
