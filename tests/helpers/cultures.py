"""A Monod culture run in five ways, each as a study and as a SciPy solution of its own."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import debjax
from tests.helpers.simple_models import lognormal, series

TRUTH = {"mu_m1": 0.5, "y_m1": 0.4}
HALF_SATURATION, MEDIUM, NOISE = 5.0, 50.0, 0.03
TIMES = np.arange(0.7, 40, 1.5)
LOG = pd.DataFrame({"hour": [9.0, 20.5, 26.0, 37.0], "kept": [0.2, 0.05, 0.5, 0.1]})


def transferred(keep):
    return lambda y: np.array([keep * y[0] + (1 - keep) * MEDIUM, keep * y[1], y[2]])


def sampled(y):
    return y - [0, 0, 0.2]


@dataclasses.dataclass(frozen=True)
class Culture:
    """The keys of a study, and the same culture for SciPy, whose states are x0, x1 and V."""

    vessel: str
    parameters: dict = dataclasses.field(default_factory=dict)
    keys: dict = dataclasses.field(default_factory=dict)
    jumps: tuple[tuple[float, Callable], ...] = ()
    threshold: float = np.inf
    feed: float = 0.0
    dilution: float = 0.0
    earlier_dilution: float | None = None
    start: float = 1.1  # as a multiple of the truth

    def biomass(self, times, mu_m1=TRUTH["mu_m1"], y_m1=TRUTH["y_m1"]):
        """x1 at the `times`, by SciPy."""

        def rates(t, y):
            growth = mu_m1 * y[0] / (HALF_SATURATION + y[0]) * y[1]
            flow = self.dilution + self.feed / y[2]
            return [flow * (MEDIUM - y[0]) - growth / y_m1, growth - flow * y[1], self.feed]

        def too_dense(t, y):
            return y[1] - self.threshold

        too_dense.terminal, too_dense.direction = True, 1
        t, y, times = 0.0, np.array([MEDIUM, 1.0, 1.0]), np.asarray(times, float)
        if earlier := self.earlier_dilution:
            y[0] = HALF_SATURATION * earlier / (mu_m1 - earlier)
            y[1] = y_m1 * (MEDIUM - y[0])
        values, end = np.zeros(len(times)), times.max() + 1
        options = {"dense_output": True, "events": too_dense, "rtol": 1e-10, "atol": 1e-12}
        for stop, jump in [*(pair for pair in self.jumps if pair[0] < end), (end, np.array)]:
            while t < stop:
                piece = solve_ivp(rates, (t, stop), y, "LSODA", **options)
                if (within := (times >= t) & (times < piece.t[-1])).any():
                    values[within] = piece.sol(times[within])[1]
                t, y = piece.t[-1], piece.y[:, -1]
                y = transferred(0.5)(y) if piece.status == 1 else y
            y = jump(y)
        return values

    @functools.cached_property
    def measured(self):
        """Synthetic measurements of x1 at `TIMES`."""
        noise = NOISE * np.random.default_rng(2).standard_normal(len(TIMES))
        return self.biomass(TIMES) * np.exp(noise)

    def study(self):
        """The study of those measurements, whose priors are a little off the truth."""
        estimated = {
            name: lognormal(1.1 * value, 2.0) | {"start": self.start * value}
            for name, value in TRUTH.items()
        }
        return debjax.Study(
            {"name": "monod", "levels": 1, "vessel": self.vessel},
            parameters=estimated | {"k1": HALF_SATURATION, "x_r": MEDIUM} | self.parameters,
            series=[series(TIMES, self.measured, "x1", noise="lognormal", sd=NOISE)],
            synthetic=True,
            **{"initial": {"x0": MEDIUM, "x1": 1}} | self.keys,
        )


CULTURES = {
    "transfers by rule": Culture(
        "batch",
        keys={"transfers": [{"every": 12, "keep": 0.1}]},
        jumps=tuple((12.0 * i, transferred(0.1)) for i in range(1, 6)),
    ),
    "logged transfers": Culture(
        "batch",
        keys={"transfers": [{"data": LOG, "time": "hour", "keep": "kept"}]},
        jumps=tuple((hour, transferred(kept)) for hour, kept in LOG.to_numpy()),
    ),
    # The fit has another peak for each way that the strokes can fall between the measurements.
    "turbidostat": Culture(
        "batch", keys={"transfers": [{"when": "x1 > 18", "keep": 0.5}]}, threshold=18.0, start=1.0
    ),
    "fed-batch": Culture(
        "fed-batch",
        {"F": 0.05},
        {"events": [{"time": [10, 25], "set": {"V": "V - 0.2"}}]},
        jumps=((10.0, sampled), (25.0, sampled)),
        feed=0.05,
    ),
    "steady start": Culture(
        "chemostat",
        {"D": 0.45},
        {"initial": {"steady": {"D": 0.1}, "x1": 1}},
        dilution=0.45,
        earlier_dilution=0.1,
    ),
}
