"""Synthetic sizes of dividing cells, by methods that share nothing with the inversion."""

import numpy as np
from scipy import stats

import debjax

FINE = np.linspace(0.02, 4.0, 200_001)


def tyson_diekmann(x):
    return np.where(x < 1, 100 * np.maximum(x - 0.6, 0) ** 2 / np.maximum(1 - x, 1e-9), 1e9)


def sigmoid(x):
    """With a long tail, so that some newborns are large enough to divide."""
    return 7 / (1 + (0.75 / x) ** 18)


def two_humps(x):
    humps = 5 * np.exp(-(((x - 0.66) / 0.05) ** 2) / 2) + 30 * np.exp(
        -(((x - 0.95) / 0.07) ** 2) / 2
    )
    return humps + 6 * stats.norm.cdf(x, 0.95, 0.05)


RATES = {"pole": tyson_diekmann, "sigmoid": sigmoid, "two humps": two_humps}


class Cells:
    """Single cells, followed from birth to division. `b` and `V` are functions of size."""

    def __init__(self, b, V=lambda x: x, fraction=0.5, sd=0.0):
        self.b, self.V, self.fraction, self.sd = b, V, fraction, sd
        middles, step = (FINE[1:] + FINE[:-1]) / 2, FINE[1] - FINE[0]
        self.clock = np.append(0, np.cumsum(step / V(middles) + 0 * middles))
        self.hazard = np.append(0, np.cumsum(step * (b(middles) + 1e-7) / V(middles)))

    def divide(self, rng, born):
        endured = np.interp(born, FINE, self.hazard) + rng.exponential(size=len(born))
        return np.interp(endured, self.hazard, FINE)

    def time(self, sizes):
        return np.interp(sizes, FINE, self.clock)

    def cycles(self, rng, count, both=False, k=0.0):
        """Birth and division sizes along lines of descent, or in a population growing at k."""
        divided = np.full(count, 0.8)
        for _ in range(12):
            fractions = self.fraction + self.sd * rng.standard_normal(count)
            if both:
                fractions = np.where(rng.random(count) < 0.5, fractions, 1 - fractions)
            born = divided * fractions
            last = divided = self.divide(rng, born)
            if k:  # the quick leave more descendants
                weights = np.exp(-k * (self.time(last) - self.time(born)))
                divided = rng.choice(last, count, p=weights / weights.sum())
        return born, last, divided

    def growth_rate(self, rng):
        """Where a newborn leaves one discounted descendant."""
        k = np.log(2) / 0.5
        for _ in range(4):
            born, last, _ = self.cycles(rng, 100_000, True, k)
            times = self.time(last) - self.time(born)
            for _ in range(5):
                k += (np.mean(2 * np.exp(-k * times)) - 1) / np.mean(2 * times * np.exp(-k * times))
        return k

    def sizes(self, rng, count, k=0.0):
        """A snapshot, newborns and dividing cells: of a population at `k`, or else of a lineage."""
        born, last, divided = self.cycles(rng, count, bool(k), k)
        spans = self.time(last) - self.time(born)
        lived = -np.expm1(-k * spans) / k if k else spans
        chosen = rng.choice(count, count, p=lived / lived.sum())
        ages = rng.random(count) * lived[chosen]
        ages = -np.log1p(-k * ages) / k if k else ages
        return np.interp(self.time(born)[chosen] + ages, self.clock, FINE), born, divided


def binned(sizes, bins=100, span=None):
    counts, edges = np.histogram(sizes, bins, span)
    return debjax.Histogram(edges[:-1], edges[1:], counts)
