"""The two pseudo-transient continuations, one in JAX and one batched in NumPy, held together."""

import jax
import numpy as np

import debjax
from debjax.dynamics.autonomous import AutonomousSystem
from debjax.dynamics.equilibria.boundary_faces import BoundaryFaces
from debjax.dynamics.equilibria.newton import damped_newton
from debjax.dynamics.problem import ContinuationProblem
from debjax.numerics.nonlinear.pseudo_transient import pseudo_transient


class Bistable(debjax.Model):
    """x tends to 1 from below 2, and to 4 from above it. y follows, to x squared."""

    def states(self):
        return {"x": debjax.State(1.5), "y": debjax.State(1.0)}

    def rates(self, t, y):
        return {"x": -(y["x"] - 1) * (y["x"] - 2) * (y["x"] - 4), "y": y["x"] ** 2 - y["y"]}


def test_both_follow_the_flow_to_the_same_stable_state():
    system = AutonomousSystem.of(Bistable())
    problem = ContinuationProblem(lambda _: system, {}, [])
    face = BoundaryFaces(problem).all[-1]
    # None is near the saddle at x = 2, on which the quickly lengthening NumPy steps may settle.
    starts = np.array([[0.3, 5.0], [1.3, 3.0], [3.3, 5.0], [6.0, 1.0]])
    stable = [[1, 1], [1, 1], [4, 16], [4, 16]]

    def in_jax(start):
        return pseudo_transient(system.rates, start, system.layout, system.scale)

    ends = jax.jit(jax.vmap(in_jax))(starts)
    points = np.array([problem.transform.coordinates(start) for start in starts])
    points, found = damped_newton(face, points, durations=np.full(len(starts), 1e-3))
    outputs = face.outputs(points)
    assert ends.converged.all() and found.all()
    np.testing.assert_allclose(ends.x, stable, rtol=1e-8)
    np.testing.assert_allclose(np.transpose([outputs["x"], outputs["y"]]), stable, rtol=1e-8)
