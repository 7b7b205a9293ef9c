"""The gradient of the Dent least-squares problem: debjax beside stock diffrax, in one run.

Each of diffrax's solvers is tried on plain and on log states, over a range of tolerances, with
enough checkpoints that its adjoint repeats no step. Errors are against SciPy, which neither side
uses. The first table has each side's fastest setting within an allowed error. An explicit solver's
cost here is set by stability, so that it gains accuracy for nothing; the second table therefore
holds debjax to the error that diffrax's best solver happens to reach at each tolerance.
"""

import dataclasses
import itertools
import platform
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

import debjax
from debjax.study.study import parts_of

STUDY = Path(__file__).parents[1] / "fitting" / "dent1976" / "least-squares.toml"
START = np.array([0.58, 0.46, 0.07, 1.0, 1.0])
PEERS = ("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Kvaerno3", "Kvaerno5")
PEER_TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
OWN_TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 7e-7, 5e-7, 3e-7, 1e-7, 5e-8)
LEVELS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


@dataclasses.dataclass
class Setting:
    label: str
    gradient: Callable[[], Any]
    error: float
    seconds: float


def rates(y: Any, p: Any) -> list[Any]:
    k1, j1, g1, m1, v1, k2, j2, g2, m2, v2 = p
    s, x1, x2, e1, e2 = y
    f1, f2 = s / (k1 + s), x1 / (k2 + x1)
    return [
        0.064 * (1 - s) - j1 * f1 * x1,
        ((v1 * e1 - m1 * g1) / (e1 + g1) - 0.064) * x1 - j2 * f2 * x2,
        ((v2 * e2 - m2 * g2) / (e2 + g2) - 0.064) * x2,
        v1 * (f1 - e1),
        v2 * (f2 - e2),
    ]


class Dent:
    """The problem, for solvers other than debjax."""

    def __init__(self, study: debjax.Study):
        series = parts_of(study).problem.observations
        self.times, self.rows = np.unique(np.hstack([s.times for s in series]), return_inverse=True)
        self.columns = np.hstack([np.full(len(s.times), i) for i, s in enumerate(series)])
        self.observed = np.hstack([s.values for s in series])
        self.log_parameters = np.asarray(study.start)

    def reference_gradient(self) -> np.ndarray:
        """Forward sensitivity equations by LSODA, with derivatives by complex steps."""
        stepped = np.exp(self.log_parameters[:, None] + 1e-30j * np.eye(10))

        def extended(z: np.ndarray, t: float) -> np.ndarray:
            found = np.array(rates(z[:5, None] + 1e-30j * z[5:].reshape(5, 10), stepped))
            return np.append(found[:, 0].real, found.imag / 1e-30)

        start, times = np.append(START, np.zeros(50)), np.append(0, self.times)
        z = odeint(extended, start, times, rtol=1e-12, atol=1e-14, mxstep=10**6)[1:]
        slopes = z[:, 5:].reshape(-1, 5, 10)[self.rows, self.columns]
        return 2 * (z[self.rows, self.columns] - self.observed) @ slopes

    def peer_rss(self, x: Any, tolerance: Any, solver: Any, logged: bool) -> Any:
        def natural(y: Any) -> Any:
            return jnp.concatenate([jnp.exp(y[..., :3]), y[..., 3:]], axis=-1) if logged else y

        def field(t: Any, y: Any, p: Any) -> Any:
            state = natural(y)
            change = jnp.stack(rates(state, p))
            return change / state.at[3:].set(1.0) if logged else change

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            0.0,
            self.times[-1],
            None,
            jnp.append(jnp.log(START[:3]), START[3:]) if logged else jnp.asarray(START),
            jnp.exp(x),
            saveat=diffrax.SaveAt(ts=self.times),
            stepsize_controller=diffrax.PIDController(
                tolerance, tolerance * (1 if logged else 1e-3)
            ),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=2**15),
            max_steps=2**15,
            throw=False,
        )
        return jnp.sum((natural(solution.ys)[self.rows, self.columns] - self.observed) ** 2)


def own_gradients(study: debjax.Study) -> Iterator[tuple[str, Callable[[], Any]]]:
    for tolerance in OWN_TOLERANCES:
        chosen = study.with_tolerance(tolerance)
        gradient = jax.jit(jax.grad(lambda x, chosen=chosen: -2 * chosen.log_density(x)))
        yield f"debjax at {tolerance:g}", lambda g=gradient, x=study.start: g(x)


def peer_gradients(dent: Dent) -> Iterator[tuple[str, Callable[[], Any]]]:
    x = jnp.asarray(dent.log_parameters)
    for name, logged in itertools.product(PEERS, (False, True)):
        options = getattr(diffrax, name)(), logged
        gradient = jax.jit(jax.grad(lambda x, tol, o=options: dent.peer_rss(x, tol, *o)))
        for tolerance in PEER_TOLERANCES:
            label = f"{name}, {'log' if logged else 'plain'} states, at {tolerance:g}"
            yield label, lambda g=gradient, tol=tolerance: g(x, tol)


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function().block_until_ready()
    return time.perf_counter() - start


def survey(candidates: Iterator[tuple[str, Any]], reference: np.ndarray) -> list[Setting]:
    settings = []
    for label, gradient in candidates:
        try:
            error = float(np.abs(gradient() - reference).max() / np.abs(reference).max())
        except jax.errors.JaxRuntimeError:
            print(f"  {label}: raised an error", file=sys.stderr)
            continue
        settings.append(Setting(label, gradient, error, min(seconds(gradient) for _ in range(5))))
        print(f"  {label}: error {error:.1e}, {1e3 * settings[-1].seconds:.1f} ms", file=sys.stderr)
    return settings


def fastest(settings: list[Setting], error: float) -> Setting | None:
    return min((s for s in settings if s.error <= error), key=lambda s: s.seconds, default=None)


def print_table(rows: list[tuple[str, Setting | None, Setting | None]]) -> None:
    print("\n| error allowed | diffrax | error | ms | debjax | error | ms | ratio |")
    print("| --- " * 8 + "|")
    for label, peer, ours in rows:
        if not peer or not ours:
            print(f"| {label} | {'debjax' if peer else 'diffrax'} did not reach it |")
            continue
        # Taking turns shares out whatever else the machine is doing.
        turns = [(seconds(peer.gradient), seconds(ours.gradient)) for _ in range(100)]
        slow, quick = 1e3 * np.median(turns, axis=0)
        print(
            f"| {label} | {peer.label} | {peer.error:.1e} | {slow:.1f} "
            f"| {ours.label} | {ours.error:.1e} | {quick:.1f} | {slow / quick:.1f} |"
        )


def main() -> None:
    study = debjax.Study.from_file(STUDY)
    dent = Dent(study)
    reference = dent.reference_gradient()
    own, peers = survey(own_gradients(study), reference), survey(peer_gradients(dent), reference)
    print(f"{platform.machine()}, jax {jax.__version__}, diffrax {diffrax.__version__}")
    print_table([(f"{e:g}", fastest(peers, e), fastest(own, e)) for e in LEVELS])
    best = fastest(peers, 1e-6)
    assert best is not None
    kin = [s for s in peers if s.label.split(" at ")[0] == best.label.split(" at ")[0]]
    matched = [("diffrax's", peer, fastest(own, peer.error)) for peer in kin if peer.error < 1e-3]
    print_table(matched)


if __name__ == "__main__":
    try:
        main()
    except debjax.InputError as error:
        sys.exit(f"Error: {error}")
