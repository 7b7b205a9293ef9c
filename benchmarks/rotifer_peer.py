"""The rotifer shift experiment in NumPy and SciPy alone, by the method of lines.

It is written for speed: whatever does not depend on the state is computed once.
"""

import numpy as np
from scipy.integrate import solve_ivp

TIMES = np.array([100.0, 200, 525, 550, 600, 1000])


def ramp(x: np.ndarray, start: float, end: float) -> np.ndarray:
    z = np.clip((x - start) / (end - start), 0, 1)
    return z**3 * (10 - 15 * z + 6 * z**2)


class Slopes:
    """Densities on both sides of each inner edge, by van Leer's limiter or of third order."""

    def __init__(self, edges: np.ndarray, limited: bool):
        self.widths, self.limited = np.diff(edges), limited
        behind, own, ahead = self.widths[:-2], self.widths[1:-1], self.widths[2:]
        self.gaps, share = (self.widths[1:] + self.widths[:-1]) / 2, own / (behind + own + ahead)
        self.up = share * (behind + own) / (own + ahead), share * ahead / (behind + own)
        self.down = share * (ahead + own) / (own + behind), share * behind / (ahead + own)

    def __call__(self, density: np.ndarray, both: bool) -> tuple[np.ndarray, np.ndarray]:
        """At the upper edge of each cell, and, if `both`, at its lower edge."""
        rises, upper, lower = density[1:] - density[:-1], density.copy(), density.copy()
        if self.limited:
            rises /= self.gaps
            product = rises[1:] * rises[:-1]
            half = np.maximum(product, 0) / (rises[1:] + rises[:-1] + 1e-300) * self.widths[1:-1]
            upper[1:-1] += half
            lower[1:-1] -= half
            return upper, lower
        upper[1:-1] += self.up[0] * rises[1:] + self.up[1] * rises[:-1]
        if both:
            lower[1:-1] -= self.down[0] * rises[:-1] + self.down[1] * rises[1:]
        return upper, lower


class Peer:
    """On a uniform grid of masses up to 1.03, or on debjax's own graded one."""

    def __init__(self, cells: int, graded: bool, limited: bool):
        edges = np.linspace(0.03, 1.03, cells + 1)
        if graded:
            ends = np.arcsinh(np.log((np.array([0.03, 19.2]) + 0.09) / 0.339) / 0.7)
            edges = 0.339 * np.exp(0.7 * np.sinh(np.linspace(*ends, cells + 1))) - 0.09
        ages = np.linspace(0, 22.5, cells // 2 + 1)
        self.cells, self.masses, self.ages = cells, Slopes(edges, limited), Slopes(ages, limited)
        self.centres = (edges[1:] + edges[:-1]) / 2
        self.sizes = np.concatenate([edges[:-1], self.centres])
        self.ration = 5000 * np.sqrt(self.sizes / 0.25)
        self.upkeep, self.maturity = 0.03 * self.sizes, 0.9 * ramp(self.sizes, 0.22, 0.30)
        self.hatchlings = np.diff(ramp(edges, 0.06, 0.12))
        self.egg_mass = self.hatchlings @ self.centres
        self.hatching = ramp((ages[1:] + ages[:-1]) / 2, 14, 18)
        inoculum = 5 * np.diff(ramp(edges, 0.10, 0.30))
        self.start = np.concatenate([[75.0], inoculum, np.zeros(cells // 2)])

    def rates(self, t: float, y: np.ndarray, D: float) -> np.ndarray:
        cells = self.cells
        A, n, eggs, change = y[0], y[1 : cells + 1], y[cells + 1 :], np.empty_like(y)
        fed = A / (2 + A)
        net = 1e-5 * fed * self.ration - self.upkeep
        plenty = np.square(np.square(np.maximum(net, 0) / 0.006))
        laid = net * self.maturity * plenty / (1 + plenty)
        speed = net[:cells] - laid[:cells]
        upper, lower = self.masses(n / self.masses.widths, True)
        flux = np.zeros(cells + 1)
        flux[:-1] = np.minimum(speed, 0) * lower
        flux[1:-1] += np.maximum(speed[1:], 0) * upper[:-1]
        loss = 0.002 + 0.03 / (1 + (A / 1.5) ** 2) + D
        change[0] = D * (75 - A) - 2e-5 * fed * (self.ration[cells:] @ n)
        change[1 : cells + 1] = (
            flux[:-1] - flux[1:] - loss * n + (self.hatching @ eggs) * self.hatchlings
        )
        ageing = self.ages(eggs / self.ages.widths, False)[0]
        ageing[-1] = 0
        change[cells + 1 :] = -ageing - (self.hatching + (0.001 + D)) * eggs
        change[cells + 2 :] += ageing[:-1]
        change[cells + 1] += laid[cells:] @ n / self.egg_mass
        return change

    def run(self, method: str, tolerance: float) -> np.ndarray:
        """A, N, E and M at the `TIMES`."""
        y, rows = self.start, []
        for t0, t1, D in ((0, 500, 0.05), (500, 1000, 0.02)):
            times = np.union1d(TIMES[(t0 < TIMES) & (t1 >= TIMES)], [t1])
            found = solve_ivp(
                self.rates,
                (t0, t1),
                y,
                method,
                times,
                args=(D,),
                rtol=tolerance,
                atol=tolerance / 10,
            )
            y = found.y[:, -1]
            rows.append(found.y[:, np.isin(times, TIMES)])
        y = np.hstack(rows)
        n, eggs = y[1 : self.cells + 1], y[self.cells + 1 :]
        return np.array([y[0], n.sum(axis=0), eggs.sum(axis=0), self.centres @ n]).T
