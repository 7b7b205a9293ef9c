"""Synthetic cells that break an inversion's assumptions, simulated one by one with no grid."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import optimize

FINE = np.geomspace(1e-3, 50, 20_001)
GENERATIONS = 16


@dataclasses.dataclass(frozen=True)
class VariedCells:
    """Cells that divide at `slope` times their size at birth, plus a gamma-distributed amount.

    A slope of 0 is a sizer, and 1 an adder. The size at division has a mean near 1, and a
    coefficient of variation near `cv`. Each cell grows at `V` times its own log-normal factor.
    """

    slope: float = 1.0
    cv: float = 0.12
    V: Callable = lambda x: x
    growth_cv: float = 0.0
    fraction: float = 0.5
    sd: float = 0.0
    blur: float = 0.0
    sampling: str = "lineage"

    @property
    def gamma(self):
        """The shape and the scale of the random amount."""
        kept = self.slope * (self.fraction if self.sampling == "lineage" else 0.5)
        mean, variance = 1 - kept, self.cv**2 * (1 - kept**2)
        return mean**2 / variance, variance / mean

    @property
    def clock(self):
        """The time that growth takes to reach each of the `FINE` sizes."""
        return np.append(0, np.cumsum(np.diff(FINE) / self.V((FINE[1:] + FINE[:-1]) / 2)))

    def cycles(self, rng, count, growing=False):
        """Sizes at birth and division and generation times, along lines of descent.

        If `growing`, they are those of a population's newborns, whose growth rate comes last.
        """
        mothers, k, clock = np.ones(count), 0.0, self.clock
        sigma = np.sqrt(np.log1p(self.growth_cv**2))
        for _ in range(GENERATIONS):
            fractions = np.clip(rng.normal(self.fraction, self.sd, count), 0.05, 0.95)
            if self.sampling == "population":
                fractions = np.where(rng.random(count) < 0.5, fractions, 1 - fractions)
            born = mothers * fractions
            divided = np.maximum(self.slope * born + rng.gamma(*self.gamma, count), 1.0001 * born)
            times = np.interp(divided, FINE, clock) - np.interp(born, FINE, clock)
            times /= rng.lognormal(-(sigma**2) / 2, sigma, count)
            mothers = divided
            if growing:  # the quick leave more descendants
                k = optimize.brentq(lambda k, t: np.exp(-k * t).mean() - 0.5, 0, 100, (times,))
                mothers = chosen(rng, divided, np.exp(-k * times), count)
        return born, divided, times, k

    def measure(self, rng, count, pool=100_000):
        """The measured sizes of `count` cells of each kind, and ln 2 over the doubling time."""
        born, divided, times, k = self.cycles(rng, pool, self.sampling == "population")
        lived = -np.expm1(-k * times) / k if k else times
        cells = chosen(rng, np.arange(pool), lived, count)
        ages = rng.random(count) * lived[cells]
        through = (-np.log1p(-k * ages) / k if k else ages) / times[cells]
        start, end = (np.interp(x[cells], FINE, self.clock) for x in (born, divided))
        sizes = {
            "snapshot": np.interp(start + through * (end - start), self.clock, FINE),
            "newborn": rng.choice(born, count),
            "dividing": chosen(rng, divided, np.exp(-k * times), count),
        }
        seen = {kind: x * rng.lognormal(0, self.blur, count) for kind, x in sizes.items()}
        return seen, k or np.log(2) / times.mean()


def chosen(rng, values, weights, count):
    """Draw values in proportion to their weights."""
    return np.repeat(values, rng.multinomial(count, weights / weights.sum()))
