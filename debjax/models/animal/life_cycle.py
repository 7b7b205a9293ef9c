"""The life of an animal at constant food, in closed form but for the times of its transitions.

The reserve density stays at `f`. Length grows exponentially until metamorphosis, and then by von
Bertalanffy's curve. Mobilisation, maturity and the number of eggs are thus sums of exponentials.
Times are days since birth at `T_ref`.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.models.animal.egg import egg
from debjax.models.animal.integrals import exprel
from debjax.models.animal.physiology import Fluxes, Physiology
from debjax.models.parameters import Scalar
from debjax.models.requirements import Rule
from debjax.numerics.nonlinear.roots import bracketed_newton
from debjax.numerics.ode.status import Status

GROWS = Rule(
    "birth to be reached, but the embryo stops growing first, with this E_Hb, z and food level of "
    "its mother (f, or e_b in a run)",
    Status.NO_BIRTH,
)
DEVELOPS = Rule(
    "birth to be reached, but with this E_Hb, k_J and food level the embryo stops maturing first",
    Status.NO_BIRTH,
)
THRIVES = "a newborn that can grow, but with this p_T and food level it shrinks"
MATURES = Rule(
    "puberty to be reached, but with this E_Hp, k_J, kap and z the animal stops maturing first",
    Status.NO_PUBERTY,
)

# Mobilisation is a cubic in exp(-r_B t), with these powers.
_POWERS = np.arange(4.0)


class LifeCycle(eqx.Module):
    """An animal at the constant food level `f`. Lengths are structural, in cm.

    Where birth is not reached, `L_b` and all that follows from it are NaN. Where only puberty is
    not, `matures` is false, and `t_p` and `L_p` are finite stand-ins that keep gradients finite.

    Attributes:
        animal: The parameters.
        f: The food level, and the reserve density.
        E_0: The reserve of an egg, in J.
        a_b: The age at birth.
        L_b: The length at birth.
        birth_margins: For each rule about birth, a pure number that must be above 0.
        r_j: The growth rate of the volume before metamorphosis.
        r_B: The von Bertalanffy growth rate after it.
        t_j: The time of metamorphosis, which is 0 without acceleration.
        s_M: The acceleration by then, `L_j / L_b`.
        t_p: The time of puberty.
    """

    animal: Physiology
    f: Scalar
    E_0: Scalar
    a_b: Scalar
    L_b: Scalar
    birth_margins: tuple[Scalar, Scalar, Scalar]
    r_j: Scalar
    r_B: Scalar
    t_j: Scalar
    s_M: Scalar
    t_p: Scalar

    @property
    def L_j(self) -> Array:
        """The length at metamorphosis."""
        return self.s_M * self.L_b

    @property
    def L_p(self) -> Array:
        """The length at puberty."""
        return self._juvenile_length(self.t_p - self.t_j)

    @property
    def L_i(self) -> Array:
        """The ultimate length."""
        return self.s_M * (self.f * self.animal.L_m - self.animal.L_T)

    @property
    def supply(self) -> Array:
        """What a fully grown animal has for maturity and reproduction, in J/d."""
        return (1 - self.animal.kap) * self.f * self.animal.p_Am * self.s_M * self.L_i**2

    @property
    def puberty_margin(self) -> Array:
        """The share of `supply` that is left after the maturity maintenance of an adult."""
        return 1 - self.animal.k_J * self.animal.E_Hp / self.supply

    @property
    def matures(self) -> Bool[Array, ""]:
        """Whether puberty is reached."""
        return self.puberty_margin > 0

    @property
    def hatches(self) -> Bool[Array, ""]:
        """Whether birth is reached, and the newborn can grow."""
        return jnp.isfinite(self.L_b)

    def birth_rules(self) -> dict[str, Array]:
        """Return the `birth_margins` by their rules in words."""
        return dict(zip((GROWS, DEVELOPS, THRIVES), self.birth_margins, strict=True))

    def length(self, t: Array) -> Array:
        """Return the length at any array of times."""
        if not self.animal.accelerates:
            return self._juvenile_length(t)
        is_larva = t < self.t_j
        larva = self.L_b * jnp.exp(self.r_j * jnp.where(is_larva, t, 0.0) / 3)
        juvenile = self._juvenile_length(jnp.where(is_larva, 0.0, t - self.t_j))
        return jnp.where(is_larva, larva, juvenile)

    def time_at(self, L: Array) -> Array:
        """Return when a length is reached: 0 below `L_b`, and very late from `L_i` on."""
        remaining = jnp.clip((self.L_i - L) / (self.L_i - self.L_j), 1e-100, 1.0)
        return 3 * jnp.log(self.acceleration(L)) / self.r_j - jnp.log(remaining) / self.r_B

    def acceleration(self, L: Array) -> Array:
        """Return the factor `s` on assimilation and conductance at these lengths."""
        if not self.animal.accelerates:
            return jnp.ones_like(L)
        return jnp.where(self.L_j > L, jnp.where(self.L_b > L, 1.0, L / self.L_b), self.s_M)

    def maturity(self, t: Array) -> Array:
        """Return the maturity at any array of times, in J."""
        is_larva = t < self.t_j
        level = self._juvenile_maturity(jnp.where(is_larva, 0.0, t - self.t_j))
        if self.animal.accelerates:
            level = jnp.where(is_larva, self._larval_maturity(jnp.where(is_larva, t, 0.0)), level)
        return jnp.minimum(level, self.animal.E_Hp)

    def fluxes(self, L: Array) -> Fluxes:
        """Return the rates at these lengths. Those of maturity are an adult's."""
        animal = self.animal
        E = self.f * animal.E_m * L**3
        return animal.fluxes(E, L, animal.E_Hp, self.acceleration(L), self.f, starves=False)

    def is_adult(self, L: Array) -> Bool[Array, "..."]:
        """Return whether an animal of each length has passed puberty."""
        return self.matures & (self.L_p <= L)

    def adult_reproduction(self, L: Array) -> Array:
        """Return the eggs a day that an adult of each length lays, even if it is below `L_p`."""
        return self.animal.kap_R * self.fluxes(L).p_R / self.E_0

    def reproduction(self, L: Array) -> Array:
        """Return the eggs a day at these lengths."""
        return self.is_adult(L) * self.adult_reproduction(L)

    def eggs(self, t: Array) -> Array:
        """Return the number of eggs up to each time."""
        animal = self.animal
        span = jnp.where(self.matures & (t > self.t_p), t - self.t_p, 0.0)
        mean = (self._terms(self.L_p) * exprel(-self.r_B * _POWERS * span[..., None])).sum(axis=-1)
        return animal.kap_R * (mean - animal.k_J * animal.E_Hp) * span / self.E_0

    @property
    def _maturity_at_metamorphosis(self) -> Array:
        return self.animal.E_Hj if self.animal.accelerates else self.animal.E_Hb

    @property
    def _newborn_supply(self) -> Array:
        animal = self.animal
        turnover = animal.v / self.L_b - self.r_j
        return (1 - animal.kap) * self.f * animal.E_m * self.L_b**3 * turnover

    def _juvenile_length(self, since: Array) -> Array:
        return self.L_j - (self.L_i - self.L_j) * jnp.expm1(-self.r_B * since)

    def _terms(self, L: Array) -> Float[Array, " 4"]:
        """Return `(1 - kap) p_C` from the length `L` on, by powers of `exp(-r_B t)`."""
        animal, gap = self.animal, L / self.L_i - 1
        cubic = 3 * self.r_B * self.L_i / (self.s_M * animal.v)
        terms = [jnp.ones_like(gap), (2 + cubic) * gap, (1 + 2 * cubic) * gap**2, cubic * gap**3]
        return self.supply * jnp.stack(terms)

    def _larval_maturity(self, t: Array) -> Array:
        k_J = self.animal.k_J
        gained = self._newborn_supply * t * jnp.exp(self.r_j * t) * exprel(-(self.r_j + k_J) * t)
        return self.animal.E_Hb * jnp.exp(-k_J * t) + gained

    def _juvenile_maturity(self, since: Array) -> Array:
        k_J, rates, t = self.animal.k_J, self.r_B * _POWERS, since[..., None]
        # The convolution of two exponentials, in a form that holds when their rates are equal.
        slower = jnp.where(rates < k_J, rates, k_J)
        kept = t * jnp.exp(-slower * t) * exprel((2 * slower - rates - k_J) * t)
        gained = (self._terms(self.L_j) * kept).sum(axis=-1)
        return self._maturity_at_metamorphosis * jnp.exp(-k_J * since) + gained

    def _with_metamorphosis(self) -> "LifeCycle":
        animal, supply = self.animal, self._newborn_supply
        # Maturity is never below this times exp(r_j t).
        least = jnp.minimum(animal.E_Hb, supply / (self.r_j + animal.k_J))
        latest = (jnp.log(animal.E_Hj / least) + 1) / self.r_j

        def excess(t: Array) -> Array:
            return jnp.log(self._larval_maturity(t) / animal.E_Hj)

        t_j = bracketed_newton(excess, 0.0, latest, 0.0, scale=animal.E_Hb / supply)
        return dataclasses.replace(self, t_j=t_j, s_M=jnp.exp(self.r_j * t_j / 3))

    def _with_puberty(self) -> "LifeCycle":
        first, supply = self._maturity_at_metamorphosis, self.supply
        wanted = jnp.where(self.matures, self.animal.E_Hp, first)
        # Once the supply is within half of this surplus of its limit, the other half matures.
        surplus = supply - self.animal.k_J * wanted
        latest = jnp.log(6 * supply / surplus) / self.r_B + 2 * (wanted - first) / surplus

        def excess(since: Array) -> Array:
            # The cube root is nearly proportional to the length.
            return jnp.cbrt(self._juvenile_maturity(since) / wanted) - 1

        since = bracketed_newton(excess, 0.0, latest, 0.0, scale=first / supply)
        return dataclasses.replace(self, t_p=self.t_j + since)


@jax.jit
def life_cycle(animal: Physiology, f: ArrayLike) -> LifeCycle:
    """Solve for the life of an animal that, like its mother, has the one food level `f`."""
    f, g = jnp.asarray(f, float), animal.g
    E_0, a_b, L_b = egg(animal, f)
    l_b = L_b / animal.L_m
    supply = (1 - animal.kap) * animal.p_Am * L_b**2 * f * (g + l_b) / (g + f)
    margins = (
        1 - l_b / f,
        1 - animal.k_J * animal.E_Hb / supply,
        1 - (L_b + animal.L_T) / (f * animal.L_m),
    )
    known = jnp.where((margins[1] > 0) & (margins[2] > 0), 1.0, jnp.nan)
    r_B = animal.k_M * g / (3 * (f + g))
    cycle = LifeCycle(
        animal=animal,
        f=f,
        E_0=known * E_0,
        a_b=known * a_b,
        L_b=known * L_b,
        birth_margins=margins,
        r_j=known * 3 * r_B * ((f * animal.L_m - animal.L_T) / L_b - 1),
        r_B=r_B,
        t_j=jnp.zeros(()),
        s_M=jnp.ones(()),
        t_p=jnp.zeros(()),
    )
    return (cycle._with_metamorphosis() if animal.accelerates else cycle)._with_puberty()
