"""Maximising a log density that has kinks, as it has under Laplace noise or a Laplace prior.

Each kink is a term `-|z|`. The maximum usually lies on several kinks, where the gradient does not
vanish and Fisher scoring stalls. A proximal step keeps those terms as they are, with `z`
linearised, and gives a quadratic model to the rest alone.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from debjax.inference.likelihood.censored_and_correlated import Censored
from debjax.inference.likelihood.noise import Laplace
from debjax.inference.optimise.levenberg_marquardt import Objective, Penalty
from debjax.inference.problem import Problem
from debjax.inference.programs import Vectors
from debjax.inference.uncertainty.fisher import sensitivities

type _Vector = Float[np.ndarray, " parameters"]

_MOST_STEPS = 60
# The multiples of the Fisher information that each step tries. A larger one gives a shorter step.
_STIFFNESSES = 4.0 ** np.arange(-3, 5)
# The iteratively reweighted least squares round each kink off over these shrinking widths of `z`.
_ROUNDINGS = np.geomspace(1.0, 1e-8, 80)


def has_kinks(problem: Problem) -> bool:
    """Return whether any series has Laplace noise, or any parameter a Laplace prior."""
    free_parameters = problem.free_parameters
    in_noise = any(isinstance(one.noise, Laplace) for one in problem.observations)
    return in_noise or bool(free_parameters.kinks(free_parameters.start)[1].any())


def maximise_over_kinks(
    problem: Problem,
    objective: Objective,
    starts: Vectors,
    least_gain: float,
    penalty: Penalty | None = None,
) -> Vectors:
    """Return where proximal steps lead from each start, until one gains less than `least_gain`.

    Args:
        problem: whose kinks are kept in the local model.
        objective: its log density and bounds, with any `penalty` already subtracted.
        starts: where Levenberg-Marquardt stopped.
        least_gain: in log density.
        penalty: that of the objective, if it has one.
    """
    return np.array([_maximise(problem, objective, one, least_gain, penalty) for one in starts])


def remaining_gain(
    problem: Problem, vector: _Vector, free: Bool[np.ndarray, " parameters"]
) -> float:
    """Return the log density that one proximal step of the `free` parameters is expected to add."""
    model = _LocalModel.at(problem, vector)
    return float(model.gain(model.steps(free, np.ones(1))[0]))


def _maximise(
    problem: Problem,
    objective: Objective,
    vector: _Vector,
    least_gain: float,
    penalty: Penalty | None,
) -> _Vector:
    lower, upper = objective.bounds
    best = objective.log_density(vector[None])[0]
    for _ in range(_MOST_STEPS if np.isfinite(best) else 0):
        model = _LocalModel.at(problem, vector)
        if penalty is not None:
            model = model.penalised(*penalty(vector))
        if not np.isfinite(model.gradient).all() or not np.isfinite(model.information).all():
            break
        free = np.ones(len(vector), bool)
        for _ in vector:  # hold each parameter that a step would take through its bound
            step = model.steps(free, np.ones(1))[0]
            blocked = ((vector <= lower) & (step < 0)) | ((vector >= upper) & (step > 0))
            if not blocked.any():
                break
            free &= ~blocked
        trials = np.clip(vector + model.steps(free, _STIFFNESSES), lower, upper)
        log_densities = objective.log_density(trials)
        gain = log_densities.max() - best
        if gain > 0:
            vector, best = trials[log_densities.argmax()], log_densities.max()
        if not gain > least_gain:
            break
    return vector


@dataclasses.dataclass(frozen=True)
class _LocalModel:
    """The log density after a step `d`, as `gradient d - d information d / 2 - sum |z + J d|`.

    Attributes:
        gradient: the gradient of the log density without its kinks.
        information: the Fisher information, kept positive definite.
        z: the argument of each kink.
        jacobian: the derivatives `J` of those arguments.
        exact_curvature: that of a penalty. Unlike the information, no step length scales it.
    """

    gradient: _Vector
    information: Float[np.ndarray, "parameters parameters"]
    z: Float[np.ndarray, " kinks"]
    jacobian: Float[np.ndarray, "kinks parameters"]
    exact_curvature: Float[np.ndarray, "parameters parameters"]

    @classmethod
    def at(cls, problem: Problem, vector: _Vector) -> "_LocalModel":
        local = sensitivities(problem, vector[None], threads=False)
        z, derivatives = problem.free_parameters.kinks(vector)
        arguments, rows = [z], [np.diag(derivatives)]
        for i, (series, root) in enumerate(zip(problem.observations, local.roots(), strict=True)):
            if isinstance(series.noise, Laplace):
                predicted, sd = local.evaluation.predicted[i][0], local.evaluation.sd[i][0]
                z = series.noise.residual(series.values, predicted) / (sd * series.unit_of_sd())
                # The first rows of the root are the derivatives of the predictions, over `sd`.
                jacobian = np.zeros((len(z), len(vector)))
                jacobian[:, local.places[i]] = -root[0, : len(z)]
                kinked = series.sides == 0 if isinstance(series, Censored) else slice(None)
                arguments.append(z[kinked])
                rows.append(jacobian[kinked])
        z, jacobian = np.concatenate(arguments), np.concatenate(rows)
        gradient = local.gradient[0] + np.where(z < 0, -1.0, 1.0) @ jacobian
        information = local.information()[0]
        # A direction that nothing determines then moves by about one scale at most.
        floor = problem.free_parameters.scales**-2 + 1e-12 * np.diag(information)
        return cls(gradient, information + np.diag(floor), z, jacobian, np.zeros_like(information))

    def penalised(self, residual: float, gradient: _Vector) -> "_LocalModel":
        """Subtract half the square of a `residual` that has this `gradient`."""
        return dataclasses.replace(
            self,
            gradient=self.gradient - residual * gradient,
            exact_curvature=np.outer(gradient, gradient),
        )

    def gain(self, step: _Vector) -> float:
        """Return what the model gains by a `step`."""
        kinks = np.abs(self.z + self.jacobian @ step) - np.abs(self.z)
        curvature = self.information + self.exact_curvature
        return step @ (self.gradient - curvature @ step / 2) - kinks.sum()

    def steps(
        self, free: Bool[np.ndarray, " parameters"], stiffnesses: Float[np.ndarray, " trials"]
    ) -> Float[np.ndarray, "trials parameters"]:
        """Return the best step of the `free` parameters for each multiple of the information."""
        jacobian = self.jacobian[:, free]
        information = stiffnesses[:, None, None] * self.information[np.ix_(free, free)]
        information = information + self.exact_curvature[np.ix_(free, free)]
        steps = np.zeros((len(stiffnesses), len(free)))
        for rounding in _ROUNDINGS:
            weights = 1 / np.maximum(np.abs(self.z + steps @ self.jacobian.T), rounding)
            weighted = jacobian.T * weights[:, None]
            gradients = self.gradient[free] - weighted @ self.z
            curvatures = information + weighted @ jacobian
            # This much on the diagonal keeps the matrix regular in spite of round-off.
            curvatures += 1e-14 * curvatures * np.eye(free.sum())
            steps[:, free] = np.linalg.solve(curvatures, gradients[..., None])[..., 0]
        return steps
