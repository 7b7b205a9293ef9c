"""The rotifer chemostat's characteristic equations, by following individuals in NumPy.

They use no grid and nothing of debjax. The parameters not named here have their default values.
"""

import dataclasses

import numpy as np
from scipy import integrate, optimize

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
BIRTH_MASSES = 0.09 + 0.03 * _NODES
BIRTH_SHARES = _WEIGHTS * 15 / 16 * (1 - _NODES**2) ** 2


def smooth(z):
    z = np.clip(z, 0, 1)
    return 10 * z**3 - 15 * z**4 + 6 * z**5


def hatches(loss):
    """The chance that an egg hatches, given a further loss rate, which may be complex."""
    ages = np.linspace(14, 45, 3101)
    hazard = smooth((ages - 14) / 4)
    left = np.exp(-integrate.cumulative_trapezoid(hazard, ages, initial=0) - (0.001 + loss) * ages)
    return integrate.trapezoid(hazard * left, ages)


@dataclasses.dataclass(frozen=True)
class Individuals:
    p: float = 0.6
    rho: float = 0.03
    phi_m: float = 0.9
    alpha_h: float = 0.006

    def rates(self, x, A):
        """Growth, laying, intake and death."""
        cells = 5000 * np.sqrt(x / 0.25) * A / (2 + A)
        net = (2e-5 * self.p - 2e-6) * cells - self.rho * x
        y = (np.maximum(net, 0) / self.alpha_h) ** 4
        share = self.phi_m * smooth((x - 0.22) / 0.08) * y / (1 + y)
        death = 0.002 + 0.03 / (1 + (A / 1.5) ** 2) + 0 * x
        return np.array([net * (1 - share), net * share / 0.09, 2e-5 * cells, death])

    def lifetime(self, A, D, s=0.0):
        """A hatchling's eggs and intake, discounted at `s`, and how they answer `e^(s t)`."""
        loss = D + self.rates(0.1, A)[3]

        def change(age, y):
            x, d_x, d_alive = y.reshape(7, -1)[:3]
            x, alive = x.real, np.exp(-loss * age)
            now = self.rates(x, A)
            by_mass = (self.rates(x + 1e-7, A) - now) / 1e-7
            moved = by_mass * d_x + (self.rates(x, A + 1e-7) - now) / 1e-7
            own = [now[0], moved[0] - s * d_x, -moved[3] - s * d_alive]
            sums = [now[1:3] * np.exp(-s * age), moved[1:3] + now[1:3] * d_alive]
            return np.vstack([own, alive * np.vstack(sums)]).ravel()

        start = np.append(BIRTH_MASSES, np.zeros(6 * len(BIRTH_MASSES), complex))
        end = integrate.solve_ivp(change, (0, 16 / loss), start, rtol=1e-6, atol=1e-9).y[:, -1]
        return end.reshape(7, -1)[3:] @ BIRTH_SHARES

    def _log_offspring(self, A, D):
        return np.log(hatches(D) * self.lifetime(A, D)[0].real)

    def washout(self, A_0, near):
        """The dilution rate at which a rare population just replaces itself."""
        return optimize.newton(lambda D: self._log_offspring(A_0, D), near, tol=1e-7)

    def hopf(self, D, frequency):
        """The feed and the frequency at which the equilibrium has a root near `i frequency`."""
        A = optimize.brentq(self._log_offspring, 0.8, 1.5, (D,), xtol=1e-7)
        intake = self.lifetime(A, D)[1].real

        def hatching(omega):
            """The hatching rate that makes this a root. The equation is linear in it."""
            s = 1j * omega
            eggs, eaten, more_eggs, more_eaten = self.lifetime(A, D, s)
            chance = hatches(D + s)
            return -(s + D) / (more_eaten + eaten * chance * more_eggs / (1 - chance * eggs))

        omega = optimize.newton(lambda omega: hatching(omega).imag, frequency, tol=1e-7)
        return A + hatching(omega).real * intake / D, omega
