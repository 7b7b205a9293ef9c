"""Users' models whose answers are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import debjax


class Line(debjax.Model):
    """y = y(0) + slope t, so that a fit is a linear regression."""

    slope: float = debjax.parameter(1.0, "{y}/{t}", "slope", domain="real")

    def states(self):
        return {"y": debjax.State(0.0, "mm", "height", positive=False)}

    def rates(self, t, y):
        return {"y": self.slope}


class Decay(debjax.Model):
    """N = N(0) exp(-k t)."""

    k: float = debjax.parameter(0.1, "1/{t}", "loss rate")

    def states(self):
        return {"N": debjax.State(10.0, "mg/L", "biomass")}

    def rates(self, t, y):
        return {"N": -self.k * y["N"]}

    def derived(self):
        return {"half_life": debjax.Output(jnp.log(2) / self.k, "{t}", "half-life")}


class Explosion(debjax.Model):
    """N = 1 / (1 - r t), which has no value from t = 1 / r."""

    r: float = debjax.parameter(1.0)

    def states(self):
        return {"N": debjax.State(1.0)}

    def rates(self, t, y):
        return {"N": self.r * y["N"] ** 2}


def series(times, values, observes, **keys):
    frame = pd.DataFrame({"time": times, "value": values})
    return {"data": frame, "time": "time", "value": "value", "observes": observes, **keys}


def lognormal(median, sigma=1.0):
    return {"prior": "lognormal", "median": median, "sigma": sigma}


def normal(mean, sd):
    return {"prior": "normal", "mean": mean, "sd": sd}


TIMES = np.linspace(0, 10, 12)


def line_data(seed=1, sd=0.5):
    return 2.0 - 0.7 * TIMES + sd * np.random.default_rng(seed).standard_normal(len(TIMES))


class Spreading(debjax.Model):
    """Sizes that start log-normal about 1, and grow exponentially."""

    r: float = debjax.parameter(0.4, "1/{t}", "growth rate")
    cells: int = 100

    def states(self):
        def bell(grid):
            return grid.following(lambda x: jnp.exp(-0.5 * (jnp.log(x) / 0.2) ** 2) / x)

        grid = debjax.Grid.geometric(0.3, 12, self.cells)
        return {"N": debjax.State(1.0, grid=grid, shape=bell)}

    def rates(self, t, y):
        return {"N": debjax.transport(y["N"], growth=lambda x: self.r * x)}

    def outputs(self, t, y):
        return {"n": debjax.Output(y["N"], "um", "cells by size")}
