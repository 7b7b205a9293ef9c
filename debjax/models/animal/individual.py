"""One standard DEB animal under any course of food and temperature: `deb-std` and `deb-abj`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from debjax.models.animal import first_state, traits
from debjax.models.animal.first_state import FirstState
from debjax.models.animal.kinds import AXES, kinds
from debjax.models.animal.life_cycle import MATURES, LifeCycle, life_cycle
from debjax.models.animal.physiology import OXYGEN_PER_CARBON, Fluxes, Physiology, ratio
from debjax.models.animal.starting import starting_values
from debjax.models.entry import Entry
from debjax.models.measured import Measurements
from debjax.models.parameters import Scalar, as_float, given
from debjax.models.protocol import Kind, Model, Output, Rates, State, Values
from debjax.numerics.continuity import continuous

_ZERO_CELSIUS = 273.15
# The last of a shrinkage is forgotten at this multiple of k_M, so that it never passes 0.
_FORGETTING = 1e4
_NOTHING = 1e-100
_LEAST_LENGTH = 1e-10


class _Origin(eqx.Module):
    """What a run keeps of its start, while its food and temperature change."""

    first: FirstState
    c_T: Scalar
    given: tuple[str, ...] = eqx.field(static=True)


class Animal(Physiology, Model):
    """One standard DEB animal (Kooijman 2010). Time is in days since birth.

    p_A = s f p_Am L^2,  p_S = p_M L^3 + s p_T L^2     no feeding and no p_T before birth
    dL/dt = (kap E s v - p_S L) / (3 (kap E + y E_G L^3)),  y = 1, or kap_G while it shrinks
    p_C = E (s v - 3 dL/dt) / L,  dE/dt = p_A - p_C
    p_R = max(0, (1 - kap) p_C - k_J E_H)              dE_H/dt until puberty, and then dE_R/dt
    dQ/dt = (Q s_G / L_m^3 + h_a) p_C / E_m,  dH/dt = Q,  dS/dt = -h S
    h = H / L^3 + h_J max(0, 1 - (1 - kap) p_C / (k_J E_H)) + s_shrink k_M shrinkage

    Birth, metamorphosis and puberty come as E_H reaches E_Hb, E_Hj and E_Hp. In deb-std, s is 1.
    In deb-abj, it is L / L_b from birth to metamorphosis, and then stays as it is.
    The temperature multiplies every rate by c_T. The traits are those at the starting f and T.
    To start at a size, give initial.L. To start as a fresh egg, give initial.L = 0.
    """

    f: Scalar = given(1.0, "", "food level: the intake as a share of the greatest")
    e_b: Scalar = given(0.0, "", "food level before a run; 0 takes the starting f")
    t_0: Scalar = given(0.0, "{t}", "delay before development, for data of the kind T-ab")
    _cycle: LifeCycle | None = None
    _origin: _Origin | None = None

    time_unit: ClassVar[str] = "d"
    size_unit: ClassVar[str] = "cm"
    duration: ClassVar[float] = 1500.0
    rescaling: ClassVar[tuple[str, ...]] = ("T",)
    thresholds: ClassVar[Mapping[str, str]] = {"R": "past_puberty"}

    def life_cycle(self) -> LifeCycle:
        """Return the life at the constant food level `f`; in a run, at its starting value."""
        return life_cycle(self.physiology(), self.f) if self._cycle is None else self._cycle

    def prepared(self) -> Self:
        if self._cycle is not None:
            return self
        return dataclasses.replace(self, _cycle=self.life_cycle())

    def at_start(self, given: Values) -> Self:
        # A value that is not one number is refused when the run is laid out.
        names = tuple(k for k in first_state.FOLLOWED if k in given and _is_number(given[k]))
        if self._origin is not None and self._origin.given == names:
            return self
        first = self._first_state({name: as_float(given[name]).reshape(()) for name in names})
        return dataclasses.replace(self.prepared(), _origin=_Origin(first, self.c_T, names))

    def requirements(self) -> Mapping[str, Any]:
        cycle = self.life_cycle()
        if self._origin is None:
            stages = {rule: margin > 0 for rule, margin in cycle.birth_rules().items()}
        else:
            stages = first_state.rules(cycle, self._origin.first)
        return {**super().requirements(), **stages}

    def filters(self) -> Mapping[str, Any]:
        cycle = self.life_cycle()
        food = {} if self.accelerates else {"f <= 1": 1 - self.f}
        return {**self.margins(), **food, **cycle.birth_rules(), MATURES: cycle.puberty_margin}

    def states(self) -> Mapping[str, State]:
        first = self.begin(self._first().values)
        # This uses the volume at birth if k were 1, which is near enough to judge errors by.
        damage = self.h_a * self.E_Hb * self.kap / ((1 - self.kap) * self.E_G)

        def state(name: str, unit: str, meaning: str, scale: Any, hidden: bool = True) -> State:
            start = first.get(name, 0.0)
            return State(start, unit, meaning, positive=False, scale=scale, hidden=hidden)

        flags = {
            name: state(name, "", f"1 from {event} on, and 0 before; follows from E_H", 1.0)
            for name, (event, _) in self._transitions().items()
        }
        return {
            "E": State(first["E"], "J", "reserve", hidden=True),
            "L": State(first["L"], "cm", "structural length"),
            "E_H": state("E_H", "J", "maturity", self.E_Hb),
            "E_R": state("E_R", "J", "reproduction buffer", self.E_Hb, hidden=False),
            **({"s": state("s", "", "acceleration", 1.0)} if self.accelerates else {}),
            "S": State(first["S"], "", "survival", dimensionless=True),
            "Q": state("Q", "cm^3/{t}^2", "ageing acceleration times volume", damage),
            "H": state("H", "cm^3/{t}", "hazard of ageing times volume", damage / self.k_M),
            "shrinkage": state("shrinkage", "", "1 - L / the greatest L so far", 1.0),
            **flags,
        }

    def begin(self, given: Values) -> Values:
        passed = {k: as_float(given["E_H"] >= at) for k, (_, at) in self._transitions().items()}
        return {**given, **passed}

    def constraints(self, y: Values) -> Mapping[str, Array]:
        buffer = y["E_R"] + 1e-6 * self.E_Hb  # the solver may leave an empty one just below 0
        return {
            "E_H and E_R of 0 or more": jnp.stack([y["E_H"], buffer]),
            "some reserve or some structure": jnp.where((y["E"] > 0) | (y["L"] > 0), 1.0, -1.0),
        }

    def rates(self, t: Scalar, y: Values) -> Rates:
        flux = self._fluxes(y)
        stretching = ratio(flux.dL, y["L"])
        rates = {
            "E": flux.p_A - flux.p_C * _unless_gone(y["E"]),
            "L": flux.dL,
            "E_H": (1 - y["adult"]) * flux.p_R,
            "E_R": y["adult"] * flux.p_R,
            "S": -self._hazard(y, flux) * y["S"] * _unless_gone(y["S"]),
            "Q": self.ageing(y["Q"], flux.p_C),
            "H": y["Q"],
            "shrinkage": self._shrinking(y["shrinkage"], stretching),
        }
        if self.accelerates:
            rates["s"] = (y["born"] - y["metamorphosed"]) * y["s"] * stretching
        # The clock stops for a starved animal that has shrunk to less than an atom.
        speed = self.c_T * (1 - y["born"] * _LEAST_LENGTH**2 / (_LEAST_LENGTH**2 + y["L"] ** 2))
        return dict.fromkeys(self._transitions(), 0.0) | {k: speed * v for k, v in rates.items()}

    def events(self, y: Values) -> Float[Array, " events"]:
        levels = self._transitions().items()
        return jnp.stack([jnp.where(y[k] > 0.5, -1.0, y["E_H"] / at - 1) for k, (_, at) in levels])

    def after_event(self, y: Values, which: Bool[Array, " events"]) -> Mapping[str, Array]:
        return {k: jnp.where(which[i], 1.0, y[k]) for i, k in enumerate(self._transitions())}

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        flux, c_T, L = self._fluxes(y), self.c_T, y["L"]
        wet = L**3 + self.ome * y["E"] / self.E_m
        J_C = c_T * self.carbon_dioxide(flux, L, y["adult"])
        eggs = self.kap_R / self._first().egg_cost
        return {
            "L_w": Output(L / self.del_M, "cm", "measured length"),
            "Ww": Output(wet, "g", "wet weight, without the buffer"),
            "Wd": Output(self.d_V * wet, "g", "dry weight, without the buffer"),
            "e": Output(y["E"] / (self.E_m * L**3), "", "reserve density over its capacity"),
            "N": Output(eggs * y["E_R"], "", "eggs that the buffer holds"),
            "R": Output(c_T * eggs * y["adult"] * flux.p_R, "1/{t}", "eggs a day"),
            "h": Output(c_T * self._hazard(y, flux), "1/{t}", "hazard"),
            "p_A": Output(c_T * flux.p_A, "J/{t}", "assimilation"),
            "p_C": Output(c_T * flux.p_C, "J/{t}", "mobilisation"),
            "p_S": Output(c_T * flux.p_S, "J/{t}", "somatic maintenance"),
            "p_J": Output(c_T * flux.p_J * (1 - flux.unpaid), "J/{t}", "maturity maintenance paid"),
            "p_R": Output(c_T * flux.p_R, "J/{t}", "maturation or reproduction"),
            "J_X": Output(c_T * flux.intake, "mol/{t}", "intake"),
            "J_C": Output(J_C, "mol/{t}", "release of CO2"),
            "J_O": Output(OXYGEN_PER_CARBON * J_C, "mol/{t}", "use of O2"),
        }

    def derived(self) -> Mapping[str, Output]:
        cycle = self.life_cycle()
        c_T = self.c_T if self._origin is None else self._origin.c_T
        return traits.LazyOutputs({**traits.traits(cycle, c_T), **traits.compounds(cycle.animal)})

    def axes(self) -> Mapping[str, Output]:
        return AXES

    def curve(self, along: str, x: Array) -> Mapping[str, Output]:
        cycle = self.life_cycle()
        if along == "T":
            return traits.LazyOutputs(traits.traits(cycle, self.correction(x + _ZERO_CELSIUS)))
        if along == "L":
            return traits.LazyOutputs(traits.at_length(cycle, self.c_T, self.del_M * x))
        return traits.LazyOutputs(traits.at_time(cycle, self.c_T, x))

    def kinds(self) -> Mapping[str, Kind]:
        return kinds(self.accelerates)

    def starting_values(
        self, data: Sequence[Measurements], ranges: Mapping[str, tuple[float, float]]
    ) -> Mapping[str, float]:
        given = {name: float(one.value) for name, one in self.parameters().items()}
        return starting_values(given, self.correction, data, ranges)

    def _first_state(self, given: Mapping[str, Array]) -> FirstState:
        e_b = jnp.where(self.e_b > 0, self.e_b, self.f)
        return first_state.first_state(self.physiology(), e_b, given)

    def _first(self) -> FirstState:
        return self._first_state({}) if self._origin is None else self._origin.first

    def _transitions(self) -> dict[str, tuple[str, Scalar]]:
        """Return the event and the maturity at which each flag turns from 0 to 1."""
        larval = {"metamorphosed": ("metamorphosis", self.E_Hj)} if self.accelerates else {}
        return {"born": ("birth", self.E_Hb), **larval, "adult": ("puberty", self.E_Hp)}

    def _fluxes(self, y: Values) -> Fluxes:
        return self.fluxes(y["E"], y["L"], y["E_H"], y.get("s", 1.0), self.f, y["born"])

    def _hazard(self, y: Values, flux: Fluxes) -> Array:
        starvation = self.h_J * flux.unpaid + self.s_shrink * self.k_M * y["shrinkage"]
        return ratio(y["H"], y["L"] ** 3) + starvation

    @continuous
    def _shrinking(self, shrinkage: Array, stretching: Array) -> Array:
        return jnp.maximum((shrinkage - 1) * stretching, -_FORGETTING * self.k_M * shrinkage)


def _unless_gone(amount: Array) -> Array:
    """Return a factor on a loss, which is 1 until nothing that matters is left.

    Long after an animal's death, its reserve and survival fall ever faster, and following their
    logarithms would use up the solver's steps.
    """
    return amount / (amount + _NOTHING)


def _is_number(value: Any) -> bool:
    return eqx.is_array_like(value) and jnp.size(value) == 1


ENTRIES = {
    "deb-std": Entry("one standard DEB animal, from egg to death", Animal, {}),
    "deb-abj": Entry(
        "the same, with acceleration until a metamorphosis",
        functools.partial(Animal, accelerates=True),
        {},
    ),
}
