"""How far apart a reduced model's time scales are along a run, and where the reduction ends."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from debjax.dynamics.autonomous import amounts
from debjax.dynamics.reduction.reduced import Reduced
from debjax.models.parameters import Scalar
from debjax.models.protocol import Output, Values
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.transport import Flow

FAST_RATE = "reduction.fast"
FAST_FREQUENCY = "reduction.frequency"
SLOW_RATE = "reduction.slow"
_HALVINGS = 34
# A dip in the fast states' rate is searched at so many times at once, down to this share of it.
_FEWEST_PROBES = 9
_NARROWEST = 1e-6
# At the bottom of a sharp dip, the rate is under this share of that beside it.
_SHARP = 0.6


class WithTimeScales(Reduced):
    """A reduced model that also gives its time scales as outputs."""

    def __init__(self, reduced: Reduced):
        for field in dataclasses.fields(reduced):
            setattr(self, field.name, getattr(reduced, field.name))

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        if not self.fast:
            return super().outputs(t, y)
        real, frequency = self.fast_eigenvalue(t, y)
        scales = {FAST_RATE: -real, FAST_FREQUENCY: frequency, SLOW_RATE: self._slow_rate(t, y)}
        return {**super().outputs(t, y), **{name: Output(x) for name, x in scales.items()}}

    def _slow_rate(self, t: Scalar, y: Values) -> Array:
        """The largest eigenvalue of the slow states, or a population's relative rate of change."""
        slow = [name for name in y if name not in self.guides]
        plain = [k for k in slow if not isinstance(y[k], Distribution) and not jnp.ndim(y[k])]
        rates, found = self.rates(t, y), []
        for name in (name for name in slow if name not in plain):
            rate: Any = rates[name]
            change = Distribution(y[name].grid, rate.change) if isinstance(rate, Flow) else rate
            pairs = zip(
                amounts({name: change}).values(), amounts({name: y[name]}).values(), strict=True
            )
            found += [jnp.abs(a) / jnp.where(b != 0, jnp.abs(b), jnp.inf) for a, b in pairs]

        def field(x: Array) -> Array:
            rates = self.rates(t, {**y, **dict(zip(plain, x, strict=True))})
            return jnp.array([rates[name] for name in plain])

        if plain:
            jacobian = jax.lax.stop_gradient(jax.jacfwd(field)(jnp.array([y[k] for k in plain])))
            found.append(jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(jacobian))).max())
        return jnp.array(found).max()


@dataclasses.dataclass(frozen=True)
class Breakdown:
    """The last `time` at which the reduction holds, and how it ends.

    The `kind` is `start`, `fold`, `crossing`, `oscillation` or `lost`.
    """

    time: float
    kind: str


def find_breakdown(
    run: Callable[[np.ndarray], Any], t0: float, end: float, count: int
) -> Breakdown:
    """Bisect on the length of a run that fails. `run` solves a `WithTimeScales` model at `count`
    times."""
    good, bad = t0, end
    for _ in range(_HALVINGS):
        middle = (good + bad) / 2
        good, bad = (good, middle) if run(np.full(count, middle)).status else (middle, bad)
    if good == t0:
        return Breakdown(t0, "start")
    # The decay rate vanishes like the time left at a crossing, and like its root at a fold.
    outputs = run(good - (good - t0) * np.resize([1e-6, 1.6e-5], count)).outputs
    near, far = np.asarray(outputs[FAST_RATE][:2])
    if not near < 0.6 * far:
        return Breakdown(good, "lost")
    if outputs[FAST_FREQUENCY][0] > 10 * near:
        return Breakdown(good, "oscillation")
    return Breakdown(good, "fold" if near > far / 8 else "crossing")


def find_crossing(
    run: Callable[[np.ndarray], Any], times: np.ndarray, rates: np.ndarray
) -> Breakdown | None:
    """The first crossing that a run has stepped over, given its fast `rates` at these `times`.

    Such a run goes on along the other equilibrium. The rate shows it, by a sharp dip to 0.
    """
    for dip in _dips(rates):
        around = np.clip([dip - 1, dip + 1], 0, len(times) - 1)
        (lower, upper), depth = times[around], rates[around].min()
        narrowest = _NARROWEST * (upper - lower)
        while upper - lower > max(narrowest, 100 * np.spacing(abs(upper))):
            probes = np.linspace(lower, upper, max(len(times), _FEWEST_PROBES))
            found = np.nan_to_num(run(probes).outputs[FAST_RATE])
            least = int(found.argmin())
            lower, upper = probes[np.clip([least - 1, least + 1], 0, len(probes) - 1)]
            if found[least] > _SHARP * found.max():
                break  # it has a rounded bottom
            if upper - lower <= narrowest and found[least] < 100 * _NARROWEST * depth:
                return Breakdown(float(lower), "crossing")
    return None


def _dips(rates: np.ndarray) -> np.ndarray:
    """Where the rate is no more than either neighbour's, and well below one of them."""
    padded = np.pad(rates, 1, mode="edge")
    sides = np.array([padded[:-2], padded[2:]])
    return np.flatnonzero((rates <= sides.min(axis=0)) & (rates < _SHARP * sides.max(axis=0)))
