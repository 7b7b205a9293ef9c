"""Rotifers by body mass and their eggs by age, after McNair, Boraas and Seale (1998)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from debjax.errors import InputError, require_known
from debjax.models.chains.level import Level, individual_rates, predation
from debjax.models.entry import Entry
from debjax.models.parameters import Scalar, given, parameter
from debjax.models.protocol import Output, Rates, State, Values
from debjax.models.structured.culture import Culture
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.distribution import Distribution
from debjax.numerics.finite_volume.grid import FEWEST_CELLS, Grid, require_cells, smooth_step
from debjax.numerics.finite_volume.transport import transport

_CELLS = 200  # the default number of cells in the mass grid
_REACH = 64.0  # the default largest mass on the grid, as a multiple of x_b
_GROWING = ("S_r", "mu_A", "K_S", "y_A")  # the parameters that only growing algae use
_ALGAE = {
    "supplied": ("dA/dt = D (A_0 - A) - eps int F n dx",),
    "growing": (
        "dS/dt = D (S_r - S) - mu_A S A / ((K_S + S) y_A)",
        "dA/dt = (mu_A S / (K_S + S) - D) A - eps int F n dx",
    ),
}


def _mass(default: float, meaning: str, known: bool = True) -> Any:
    """Declare a positive parameter that is a body mass."""
    return parameter(default, "{size}", meaning, domain="positive", known=known)


@jax.custom_jvp
def _egg_surplus(net: Array, half: Scalar) -> Array:
    """Return the part of the net assimilation that is available for eggs.

    It is `net y^4 / (1 + y^4)`, with `y = max(net, 0) / half`.
    """
    return net * _hill(net, half)


@_egg_surplus.defjvp
def _egg_surplus_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Written out, since XLA would repeat the quotient rule for each parameter.
    (net, half), (d_net, d_half) = primals, tangents
    share = _hill(net, half)
    slope = 4 * share * (1 - share)
    value, on_net, on_half = jax.lax.optimization_barrier((net * share, share + slope, slope * net))
    return value, on_net * d_net - on_half * (d_half / half)


@continuous
def _hill(net: Array, half: Scalar) -> Array:
    """Return the Hill function `y^4 / (1 + y^4)`, with `y = max(net, 0) / half`."""
    power = (jnp.where(net > 0, net, 0.0) * (1 / half)) ** 4
    return power / (1 + power)


class Rotifers(Level):
    r"""A level of rotifers that grow or shrink in mass, and lay eggs that hatch after a delay.

    The density :math:`n` of animals by mass :math:`x`, and the density :math:`n_e` of eggs by age
    :math:`a`, obey

    .. math::

        \frac{\partial n}{\partial t} + \frac{\partial (\gamma n)}{\partial x}
        &= b(x) \int v n_e \, da - (\mu + D) n \\
        \frac{\partial n_e}{\partial t} + u \frac{\partial n_e}{\partial a} &= -(v + \mu_e + D) n_e,
        \qquad u n_e(0) = \int \beta n \, dx,

    where :math:`D` is the loss to dilution and predators. On algae :math:`A`, one animal eats
    :math:`F` cells per hour, has the net assimilation :math:`\alpha`, and gives the fraction
    :math:`\phi` of that to eggs:

    .. math::

        F &= F_m \left(\frac{x}{x_r}\right)^q \frac{A}{K + A},
        \qquad \alpha = (\epsilon p - \xi) F - \rho x^\theta \\
        \phi &= \phi_m S(x; x_a, x_b) \frac{y^4}{1 + y^4}, \qquad y = \max(\alpha, 0) / \alpha_h \\
        \gamma &= \alpha (1 - \phi), \qquad \beta = \alpha \phi / x_e \\
        v &= v_m S(a; a_1, a_2), \qquad \mu = \mu_0 + \frac{\mu_s}{1 + (A / A_s)^2}

    :math:`S` rises smoothly from 0 to 1 between its last two arguments. The density :math:`b` of
    egg masses is the slope of :math:`S(x; x_1, x_2)`, and :math:`x_e` is its mean. The states are
    the animals `N` and the eggs `E`, both per mL.

    The model is that of McNair, Boraas and Seale (1998), who give no functional forms or values.
    These are illustrative, for *Brachionus calyciflorus* on *Chlorella*. Masses are dry masses, and
    every parameter is a scalar.

    Args:
        eps: the mass of an algal cell, in µg.
        F_m: the cells that an animal of the mass `x_r` eats per hour at saturation.
        x_r: the reference mass, in µg.
        q: the exponent of mass in feeding.
        K: the half-saturation constant, in µg/mL.
        p: the fraction of the food that is assimilated.
        xi: the cost of handling an algal cell, in µg.
        rho: the maintenance rate, in 1/h if `theta` is 1.
        theta: the exponent of mass in maintenance.
        x_0: the mass at which a shrinking animal dies, in µg.
        x_1: the least mass of an egg, in µg.
        x_2: the greatest mass of an egg, in µg.
        x_a: the mass at which laying begins, in µg.
        x_b: the mass at full maturity, in µg.
        phi_m: the greatest fraction of the net assimilation that is given to eggs.
        alpha_h: the net assimilation at which half that fraction is given, in µg/h.
        v_m: the hatching rate of ripe eggs, in 1/h.
        a_1: the age at which hatching begins, in hours.
        a_2: the age at which eggs are ripe, in hours.
        u: the speed at which eggs age, in hours per hour.
        mu_e: the death rate of eggs, in 1/h.
        mu_0: the death rate of fed animals, in 1/h.
        mu_s: the further death rate without food, in 1/h.
        A_s: the food at which that further death rate is halved, in µg/mL.
        x_lo: the least mass in the inoculum, in µg.
        x_hi: the greatest mass in the inoculum, in µg.
        cells: the number of cells in the mass grid. The age grid has half as many.
        reach: the largest mass on the grid, as a multiple of `x_b`.
        allocation: `"step"` gives :math:`\phi` as above. `"free"` drops its factor :math:`S`, so
            that a study can make `phi_m` a function of size.
    """

    eps: Scalar = given(2e-5, "{size}", "mass of an algal cell", "positive")
    F_m: Scalar = given(5000.0, "1/{t}", "cells eaten at saturation by an animal of mass x_r")
    x_r: Scalar = _mass(0.25, "reference mass")
    q: Scalar = given(0.5, "", "exponent of feeding")
    K: Scalar = given(2.0, "{food}", "half-saturation constant", "positive")
    p: Scalar = parameter(0.6, "", "assimilated fraction")
    xi: Scalar = given(2e-6, "{size}", "cost of handling a cell")
    rho: Scalar = parameter(0.03, "1/{t}", "maintenance rate")
    theta: Scalar = given(1.0, "", "exponent of maintenance")
    x_0: Scalar = _mass(0.03, "mass at which a shrinking animal dies")
    x_1: Scalar = _mass(0.06, "least mass of an egg")
    x_2: Scalar = _mass(0.12, "greatest mass of an egg")
    x_a: Scalar = _mass(0.22, "mass at which laying begins")
    x_b: Scalar = _mass(0.30, "mass at full maturity")
    phi_m: Scalar = parameter(0.9, "", "greatest share given to eggs", domain="fraction")
    alpha_h: Scalar = parameter(
        0.006, "{size}/{t}", "net assimilation at half that share", domain="positive"
    )
    v_m: Scalar = given(1.0, "1/{t}", "hatching rate of ripe eggs")
    a_1: Scalar = given(14.0, "{t}", "age at which hatching begins")
    a_2: Scalar = given(18.0, "{t}", "age at which eggs are ripe", "positive")
    u: Scalar = given(1.0, "", "speed of ageing")
    mu_e: Scalar = given(0.001, "1/{t}", "death rate of eggs")
    mu_0: Scalar = given(0.002, "1/{t}", "death rate of fed animals")
    mu_s: Scalar = given(0.03, "1/{t}", "further death rate without food")
    A_s: Scalar = given(1.5, "{food}", "food at half that death rate", "positive")
    x_lo: Scalar = _mass(0.10, "least mass in the inoculum")
    x_hi: Scalar = _mass(0.30, "greatest mass in the inoculum")
    cells: int = eqx.field(default=_CELLS, static=True, converter=require_cells)
    reach: float = eqx.field(default=_REACH, static=True)
    allocation: str = eqx.field(default="step", static=True)

    equations: ClassVar = (
        "dn/dt + d(gamma n)/dx = b(x) H - (mu + D) n,   H = int v n_e da",
        "dn_e/dt + u dn_e/da = -(v + mu_e + D) n_e,     u n_e(0) = int beta n dx",
        "F = F_m (x / x_r)^q A / (K + A),  and the algae lose eps int F n dx",
        "alpha = (eps p - xi) F - rho x^theta,  gamma = alpha (1 - phi),  beta = alpha phi / x_e",
        "phi = phi_m S(x; x_a, x_b) y^4 / (1 + y^4),  y = max(alpha, 0) / alpha_h",
        "v = v_m S(a; a_1, a_2),  mu = mu_0 + mu_s / (1 + (A / A_s)^2)",
        "S rises smoothly from 0 to 1. b is its slope from x_1 to x_2, with the mean x_e.",
        'With allocation = "free", phi has no factor S.',
    )

    def __check_init__(self) -> None:
        require_known(str(self.allocation), ("step", "free"), "kind of allocation")
        if type(self.reach) not in (int, float) or not 1 < self.reach < 1e12:
            raise InputError(f"reach must be a number above 1, not {self.reach!r}.")

    def feeding(self, x: Array, food: Scalar) -> Array:
        """Compute the feeding rate :math:`F` of one animal.

        Args:
            x: the body masses in µg, an array of any shape.
            food: the algae, a scalar in µg/mL.

        Returns:
            The algal cells eaten per hour, in the shape of `x`.
        """
        return self.F_m * (x / self.x_r) ** self.q * (food / (self.K + food))

    def budget(self, x: Array, food: Scalar) -> tuple[Array, Array]:
        r"""Compute one animal's net assimilation, and the part of it that goes into eggs.

        Args:
            x: the body masses in µg, an array of any shape.
            food: the algae, a scalar in µg/mL.

        Returns:
            The pair :math:`\alpha` and :math:`\alpha \phi`, both in µg/h and in the shape of `x`.
        """
        # Factors without the food come first, so that a run works them out once.
        gain = (self.eps * self.p - self.xi) * self.F_m * (x / self.x_r) ** self.q
        net = gain * (food / (self.K + food)) - self.rho * x**self.theta
        maturity = smooth_step(x, self.x_a, self.x_b) if self.allocation == "step" else 1.0
        return net, self.phi_m * maturity * _egg_surplus(net, self.alpha_h)

    def growth(self, x: Array, food: Scalar) -> Array:
        r"""Compute the rate :math:`\gamma` at which one animal gains mass.

        Args:
            x: the body masses in µg, an array of any shape.
            food: the algae, a scalar in µg/mL.

        Returns:
            The rate in µg/h, in the shape of `x`. It is negative when the animal starves.
        """
        net, to_eggs = self.budget(x, food)
        return net - to_eggs

    def death(self, food: Scalar) -> Scalar:
        r"""Compute the death rate :math:`\mu` of the animals, apart from washout and predation.

        Args:
            food: the algae, a scalar in µg/mL.

        Returns:
            The rate, a scalar in 1/h.
        """
        return self.mu_0 + self.mu_s / (1 + (food / self.A_s) ** 2)

    def requirements(self) -> Mapping[str, Any]:
        top = self.reach * self.x_b
        return {
            "x_0 <= x_1 < x_2": (self.x_0 <= self.x_1) & (self.x_1 < self.x_2),
            "x_a < x_b": self.x_a < self.x_b,
            "a_1 < a_2": self.a_1 < self.a_2,
            "x_0 <= x_lo < x_hi": (self.x_0 <= self.x_lo) & (self.x_lo < self.x_hi),
            "x_2 and x_hi are below reach * x_b": jnp.maximum(self.x_2, self.x_hi) < top,
        }

    def states(self, biomass: float) -> Mapping[str, State]:
        # Beyond a_2 no rate depends on age, so the last cell can gather all older eggs.
        ages = Grid.uniform(0, 1.25 * self.a_2, max(self.cells // 2, FEWEST_CELLS))
        masses = self._mass_grid()
        return {
            "N": State(
                5.0, "1/mL", "animals", grid=masses, shape=lambda g: g.between(self.x_lo, self.x_hi)
            ),
            "E": State(0.0, "1/mL", "eggs", grid=ages, shape=lambda g: g.between(0, self.a_2)),
        }

    def biomass(self, y: Values) -> Scalar:
        return y["N"].integral(lambda x: x) + self._egg_mass(y) * y["E"].total

    def consumption(self, food: Scalar, y: Values) -> Scalar:
        return self.eps * y["N"].integral(lambda x: self.at_size(x).feeding(x, food))

    def rates(self, food: Scalar, y: Values, dilution: ArrayLike, eaten: ArrayLike) -> Rates:
        animals, eggs = y["N"], y["E"]
        loss = dilution + predation(eaten, self.biomass(y))
        return {
            "N": transport(
                animals,
                growth=lambda x: self.at_size(x).growth(x, food),
                death=lambda x: self.at_size(x).death(food) + loss,
                births=eggs.integral(self._hatching) * self._egg_sizes(y),
                lower="open",
            ),
            "E": transport(
                eggs,
                growth=self.u,
                death=lambda a: self._hatching(a) + self.mu_e + loss,
                births=self._laying(food, y) * eggs.grid.at(0.0),
                upper="gather",
            ),
        }

    def medium(self) -> Mapping[str, ArrayLike]:
        return {"N": 0.0, "E": 0.0}

    def outputs(self, food: Scalar, y: Values) -> Mapping[str, Output]:
        animals, eggs = y["N"], y["E"]
        counted = Distribution(animals.grid, animals.counts + eggs.total * self._egg_sizes(y))
        per_mass = "{N}/{size}"
        return {
            "M": Output(animals.integral(lambda x: x), "{food}", "mass of the animals"),
            "R": Output(self.biomass(y), "{food}", "mass of animals and eggs"),
            "H": Output(eggs.integral(self._hatching), "{N}/{t}", "hatching"),
            "B": Output(self._laying(food, y), "{N}/{t}", "laying"),
            "juveniles": Output(animals.below(self.x_a), "{N}", "animals lighter than x_a"),
            "mean_mass": Output(animals.mean, "{size}", "mean mass of the animals"),
            "sd_mass": Output(animals.sd, "{size}", "standard deviation of their mass"),
            "egg_peak": Output(counted.peak(self.x_1, self.x_2), per_mass, "top of c among eggs"),
            "adult_peak": Output(animals.peak(self.x_a, jnp.inf), per_mass, "top of n above x_a"),
            "n": Output(animals, "{size}", "animals by body mass"),
            "n_e": Output(eggs, "{t}", "eggs by age"),
            "c": Output(counted, "{size}", "animals and eggs by mass"),
        }

    def individual(self, x: Array, food: Scalar) -> Mapping[str, Output]:
        one = self.at_size(x)
        return individual_rates(
            growth=one.growth(x, food),
            death=one.death(food),
            reproduction=one.budget(x, food)[1] / ((self.x_1 + self.x_2) / 2),
            feeding=self.eps * one.feeding(x, food),
        )

    def derived(self) -> Mapping[str, Output]:
        return {
            "I": Output(self.eps * self.F_m / self.x_r, "1/{t}", "greatest ration at the mass x_r"),
            "Y": Output(self.p - self.xi / self.eps, "", "yield before maintenance"),
        }

    def _mass_grid(self) -> Grid:
        """Return the mass grid, whose cells are narrow up to maturity and very wide beyond.

        Starving and crowded animals gather below maturity.
        """
        shift = 0.3 * self.x_b
        masses = self.x_0, 0.83 * self.x_b, self.reach * self.x_b
        first, finest, last = (jnp.log(x + shift) for x in masses)
        logs = Grid.graded(first, last, self.cells, around=finest, within=0.7)
        return Grid(jnp.exp(logs.edges) - shift)

    def _hatching(self, age: Array) -> Array:
        """Return the hatching rate of eggs of each age."""
        return self.v_m * smooth_step(age, self.a_1, self.a_2)

    def _laying(self, food: Scalar, y: Values) -> Scalar:
        """Return the eggs that the whole population lays per unit of volume and time."""
        to_eggs = y["N"].integral(lambda x: self.at_size(x).budget(x, food)[1])
        return to_eggs / self._egg_mass(y)

    def _egg_sizes(self, y: Values) -> Array:
        """Return the fraction of the eggs whose mass lies in each cell of the mass grid."""
        return y["N"].grid.between(self.x_1, self.x_2)

    def _egg_mass(self, y: Values) -> Scalar:
        """Return an egg's mean mass on the grid, so that laying and hatching cancel exactly."""
        return (self._egg_sizes(y) * y["N"].grid.centres).sum()


class RotiferChemostat(Culture):
    """`Rotifers` on algae `A` that are supplied, or that grow in the vessel on a nutrient `S`."""

    population: Rotifers
    algae: str = eqx.field(static=True)
    D: Scalar = given(0.02, "1/{t}", "dilution rate")
    A_0: Scalar = given(75.0, "{A}", "algae in the feed")
    S_r: Scalar = given(80.0, "{S}", "nutrient in the feed")
    mu_A: Scalar = given(0.1375, "1/{t}", "greatest growth rate of the algae")
    K_S: Scalar = given(4.3, "{S}", "half saturation of the algae", "positive")
    y_A: Scalar = given(0.7, "{A}/{S}", "yield of the algae", "positive")

    food_name: ClassVar[str] = "A"
    duration: ClassVar[float] = 500.0
    size_unit: ClassVar[str] = "ug"

    def __check_init__(self) -> None:
        require_known(str(self.algae), _ALGAE, "kind of algae")

    def _unused(self) -> tuple[str, ...]:
        return _GROWING if self.algae == "supplied" else ("A_0",)

    def states(self) -> Mapping[str, State]:
        if self.algae == "supplied":
            return {"A": State(self.A_0, "ug/mL", "algal mass"), **self.population.states(0)}
        return {
            "S": State(self.S_r, "umol/L", "nutrient"),
            "A": State(5.0, "ug/mL", "algal mass"),
            **self.population.states(0),
        }

    def rates(self, t: Scalar, y: Values) -> Rates:
        rates = self.population.rates(y["A"], y, dilution=self.D, eaten=0.0)
        loss = self.D * y["A"] + self.population.consumption(y["A"], y)
        if self.algae == "supplied":
            return {"A": self.D * self.A_0 - loss, **rates}
        growth = self.mu_A * y["S"] / (self.K_S + y["S"]) * y["A"]
        return {"S": self.D * (self.S_r - y["S"]) - growth / self.y_A, "A": growth - loss, **rates}

    def medium(self) -> Mapping[str, ArrayLike]:
        food = {"A": self.A_0} if self.algae == "supplied" else {"S": self.S_r, "A": 0.0}
        return {**food, **self.population.medium()}

    def food_equations(self) -> tuple[str, ...]:
        return _ALGAE[self.algae]


ENTRIES = {
    "rotifer": Entry(
        "rotifers by body mass and their eggs by age, on algae",
        lambda algae, **options: RotiferChemostat(Rotifers(**options), algae),
        {"cells": _CELLS, "algae": "supplied", "reach": _REACH, "allocation": "step"},
    )
}
