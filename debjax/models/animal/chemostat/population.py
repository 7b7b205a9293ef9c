"""Standard DEB animals in cohorts, on one food in a chemostat: `deb-chemostat`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from debjax.models.animal.chemostat.cohorts import (
    Cohorts,
    cohort_layout,
    mean_of,
    moving,
    regrouped,
    share_passing,
    share_past,
    shifted,
)
from debjax.models.animal.chemostat.eggs import EGG_PARAMETERS, EggTable, Hatchling, egg_table
from debjax.models.animal.chemostat.equilibrium import LongRun, balance, disturbances
from debjax.models.animal.physiology import MOLAR_MASS, OXYGEN_PER_CARBON, Fluxes, Physiology
from debjax.models.entry import Entry
from debjax.models.parameters import Scalar, given, parameter
from debjax.models.protocol import Output, Rates, State, Values
from debjax.models.renewal import Renewal, RenewalEquilibria, RenewingModel
from debjax.models.requirements import Rule
from debjax.numerics.continuity import continuous
from debjax.numerics.finite_volume.grid import require_cells
from debjax.numerics.ode.cfl import SHORT_OF_EVENT
from debjax.numerics.ode.status import Status
from debjax.support.findings import listed

CELLS = 48
# The slowest embryo takes one tick of the cohorts' clock for every so many cohorts.
_CELLS_PER_TICK = 10
_LEAST_SPREAD = 1e-6  # of a cohort's maturity, as a share of the threshold, when it has stalled
_MOST_IN_LAST = 1e-3  # of the structure, in the cohort that gathers the very oldest
_AT_THE_TICK = 1e-6  # as a share of a tick
_ROUND_OFF = 1e-9  # by which two counts of the same animals may differ
# In a litre. No relative error can be met where births resume after a famine, from almost none.
_NO_ONE = 1e-7
_TRAITS = ("E", "V", "M", "Q", "H", "s")
_HATCHES = Rule(
    "birth to be reached, but with this E_Hb, z and k_J no embryo gets that far", Status.NO_BIRTH
)
_LABELS = {
    "X": ("mol/L", "food, in moles of carbon"),
    "f": ("", "food level"),
    "eggs": ("1/L", "eggs"),
    "animals": ("1/L", "animals that have been born"),
    "adults": ("1/L", "animals past puberty"),
    "mean_L": ("cm", "mean structural length of the animals"),
}


class _Census(NamedTuple):
    """The cohorts at one time. Rates are at `T_ref`, and for one animal or one cohort of eggs."""

    traits: dict[str, Cohorts]
    L: Cohorts
    flux: Fluxes
    hazard: Cohorts
    larval: Cohorts
    adult: Cohorts
    unhatched: Array
    hatching: Array
    egg_hazard: Array


class AnimalChemostat(Physiology, RenewingModel):
    """Standard DEB animals (Kooijman 2010) on one food in a chemostat, per litre. All are female.

    dX/dt = D (X_r - X) - f J_XAm sum(s N L^2),  f = X / (K + X),  K = J_XAm / F_m
    dN/dt = -(D + h) N                            for each cohort of eggs or of animals
    eggs are laid at the rate sum(N kap_R p_R / E_0(max(e, e_min))), over the adults

    Each animal follows the equations of deb-std, or those of deb-abj if E_Hj is above E_Hb.
    Eggs that are laid at one time share their reserve equally. The temperature multiplies every
    rate but D by c_T. The first animals are newborns with the reserve density e_b.
    """

    # The defaults are for a made-up rotifer.
    z: Scalar = parameter(
        0.008, "cm", "greatest structural length without acceleration, L_m", domain="positive"
    )
    p_M: Scalar = parameter(
        2500.0, "J/{t}/cm^3", "somatic maintenance by volume", domain="positive"
    )
    E_Hb: Scalar = given(1e-5, "J", "maturity at birth", "positive")
    E_Hj: Scalar = given(0.0, "J", "maturity at metamorphosis, or 0 if there is none")
    E_Hp: Scalar = given(5e-5, "J", "maturity at puberty", "positive")
    h_a: Scalar = given(1e-3, "1/{t}^2", "ageing acceleration", "positive")
    D: Scalar = given(0.2, "1/{t}", "dilution rate")
    X_r: Scalar = given(5e-5, "mol/L", "food in the feed, in moles of carbon")
    e_b: Scalar = given(1.0, "", "reserve density of the first animals; 0 takes 1", "fraction")
    accelerates: bool = eqx.field(default=True, static=True)
    cells: int = eqx.field(
        default=CELLS, static=True, converter=lambda n: require_cells(n, fewest=CELLS)
    )
    _table: EggTable | None = None

    time_unit: ClassVar[str] = "d"
    size_unit: ClassVar[str] = "cm"
    duration: ClassVar[float] = 40.0

    def margins(self) -> dict[str, Array]:
        margins = super().margins()
        metamorphosis = jnp.where(self.E_Hj > 0, self.E_Hj / self.E_Hb - 1, 1.0)
        return margins | {"E_Hb <= E_Hj": metamorphosis, "E_Hb <= E_Hp": 1 - self.E_Hb / self.E_Hp}

    def prepared(self) -> Self:
        return dataclasses.replace(self, _table=self._eggs()) if self._table is None else self

    def requirements(self) -> Mapping[str, Any]:
        eggs = self._eggs()
        least = eggs.least
        return {
            **super().requirements(),
            _HATCHES: least < 1,
            f"{listed(EGG_PARAMETERS)}, which make an egg, to stay constant": eggs.suits(self),
            "e_b >= e_min, since no animal is born with less reserve": ~(self._first() < least),
        }

    def states(self) -> Mapping[str, State]:
        def internal(initial: Any, scale: Any) -> State:
            return State(initial, positive=False, scale=scale, hidden=True, internal=True)

        # The size at birth if k were 1 is near enough to judge errors by, and `begin` does better.
        volume = self.E_Hb * self.kap / ((1 - self.kap) * self.E_G)
        damage, ones = self.h_a * volume, np.ones(self.cells)
        sizes = self.E_m * volume, volume, self.E_Hb, damage, damage / self.k_M, 1.0
        clutches = np.zeros(self.cells // _CELLS_PER_TICK + 4)
        # What only weighs the open cohorts has no scale, and is as accurate as their counts.
        return {
            "X": State(self.X_r, *_LABELS["X"]),
            "animals": State(
                1000.0, *_LABELS["animals"], shape=np.eye(1, self.cells)[0], negligible=_NO_ONE
            ),
            **{k: internal(x * ones, 100 * x) for k, x in zip(_TRAITS, sizes, strict=True)},
            "longest": internal(0 * ones, 1.0),
            "newborns": internal(np.zeros(1 + len(_TRAITS)), np.inf),
            "laid": State(clutches, negligible=_NO_ONE, hidden=True, internal=True),
            "egg_age": internal(clutches, np.inf),
            "egg_reserve": internal(clutches + 1, np.inf),
            "clutch": internal(np.zeros(4), np.inf),
            "phase": internal(0.0, 1.0),
            "ticks": internal(0.0, 1.0),
        }

    def begin(self, given: Values) -> Values:
        states = {name: state.initial for name, state in self.states().items()} | dict(given)
        traits = {k: jnp.full(self.cells, x) for k, x in self._newborn(self._first()).items()}
        if not jnp.ndim(founders := states["animals"]):  # they are a closed cohort, of one age
            states["animals"] = founders * np.eye(1, self.cells, 1)[0]
        return states | traits

    @continuous
    def constraints(self, y: Values) -> Mapping[str, ArrayLike]:
        structure = y["animals"] * y["V"]
        rule = "few animals that live a thousand times as long as an egg"
        return {rule: _MOST_IN_LAST * structure.sum() - structure[-1]}

    @continuous
    def rates(self, t: Scalar, y: Values) -> Rates:
        now, eggs, c_T = self._census(y), self._eggs(), self.c_T
        traits, flux, counts = now.traits, now.flux, y["animals"]
        # Ageing stops once it would kill a cohort within a tick, lest the long dead stall the run.
        ages = jnp.clip(2 - 2 * self._tick() * traits["H"] / traits["V"], 0.0, 1.0)
        change = {
            "E": flux.p_A - flux.p_C,
            "V": 3 * now.L**2 * flux.dL,
            "M": flux.p_R,  # maturity, and beyond puberty what has gone to reproduction
            "Q": ages * self.ageing(traits["Q"], flux.p_C),
            "H": ages * traits["Q"],
            "s": now.larval * traits["s"] * flux.dL / now.L,
        }
        dying = self.D + c_T * now.hazard

        # An open cohort keeps totals, since it begins with no members to take a mean over.
        # They are in units of a full newborn's, so that the solver can compare their rates.
        births = now.hatching.sum()
        newborn = self._newborn(mean_of(now.hatching @ y["egg_reserve"], births, 1.0))
        members = y["newborns"][0] + _dosed(y)
        growing = [
            (births * newborn[name] + members * change[name][0]) / unit
            for name, unit in self._as_traits(self._eggs().richest, jnp.ones(())).items()
        ]
        e_b = eggs.inherited(traits["E"] / (self.E_m * traits["V"]))
        invested = counts * now.adult * self.kap_R * flux.p_R
        laying = invested / eggs.read("E_0", e_b)
        clutch = [laying.sum(), invested.sum(), laying @ e_b, y["clutch"][0]]

        is_open, is_fresh = np.eye(1, self.cells)[0], np.eye(1, len(y["laid"]))[0]
        return {
            "X": self.D * (self.X_r - y["X"]) - c_T * (counts @ flux.intake),
            "animals": c_T * births * is_open - dying * counts,
            **{name: c_T * (1 - is_open) * rate for name, rate in change.items()},
            "longest": 0.0,
            "newborns": c_T * jnp.stack([births, *growing]) - dying[0] * y["newborns"],
            "laid": c_T * clutch[0] * is_fresh - (self.D + c_T * now.egg_hazard) * y["laid"],
            "egg_age": c_T * (1 - is_fresh),
            "egg_reserve": 0.0,
            "clutch": c_T * jnp.stack(clutch) - self.D * y["clutch"],
            "phase": c_T / self._tick(),
            "ticks": 0.0,
        }

    @continuous
    def events(self, y: Values) -> Float[Array, " events"]:
        # The solver aims short of an event, and would then take the tick a moment early, which
        # adds newborns. This bend makes the tick seem further off by just as much.
        late = jnp.reshape(y["phase"] - 1, 1)
        early = jnp.maximum(-late / _AT_THE_TICK, 1.0)
        return late * early ** (SHORT_OF_EVENT - 1)

    @continuous
    def after_event(self, y: Values, which: Bool[Array, " events"]) -> Mapping[str, Array]:
        traits, (count, invested, reserves, ages) = self._traits(y), y["clutch"]
        traits["longest"] = jnp.maximum(y["longest"], _length(traits["V"]))
        moves = moving(cohort_layout(self.cells).ticks, y["ticks"] + 1)
        animals, traits = regrouped(y["animals"], traits, moves)
        eggs, guess = self._eggs(), mean_of(reserves, count, 1.0)
        e_b = eggs.bought_with(mean_of(invested, count, eggs.read("E_0", guess)), guess)
        age = mean_of(ages, count, self._tick() / 2)
        is_open, is_fresh = np.arange(self.cells) == 0, np.arange(len(y["laid"])) == 0
        after = {
            "animals": animals,
            **traits,
            "longest": jnp.where(is_open, 0.0, traits["longest"]),
            "newborns": 0.0,
            "laid": shifted(y["laid"], 0.0),  # the last clutch has hatched by now
            "egg_age": shifted(jnp.where(is_fresh, age, y["egg_age"]), 0.0),
            "egg_reserve": shifted(jnp.where(is_fresh, e_b, y["egg_reserve"]), 1.0),
            "clutch": 0.0,
            "phase": y["phase"] - 1,
            "ticks": y["ticks"] + 1,
        }
        return {name: jnp.where(which[0], value, y[name]) for name, value in after.items()}

    def medium(self) -> Mapping[str, ArrayLike]:
        return {"X": self.X_r} | dict.fromkeys(("animals", "newborns", "laid", "clutch"), 0.0)

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        now, counts, c_T = self._census(y), y["animals"], self.c_T
        structure, reserve = counts @ now.traits["V"], counts @ now.traits["E"]
        mean_L = mean_of(counts @ now.L, counts.sum(), 0.0)
        plain = {
            "f": self._food_level(y["X"]),
            "eggs": now.unhatched.sum(),
            "adults": counts @ now.adult,
            "mean_L": mean_L,
        }
        dry = self.d_V * structure + reserve * MOLAR_MASS / self.mu_E
        J_C = c_T * counts @ self.carbon_dioxide(now.flux, now.L, now.adult)
        return {
            **{name: Output(value, *_LABELS[name]) for name, value in plain.items()},
            "mean_L_w": Output(mean_L / self.del_M, "cm", "mean measured length of the animals"),
            "biomass": Output(dry, "g/L", "dry weight of the animals, without their eggs"),
            "births": Output(c_T * now.hatching.sum(), "1/L/{t}", "eggs that hatch"),
            "J_X": Output(c_T * counts @ now.flux.intake, "mol/L/{t}", "food that is eaten"),
            "J_O": Output(OXYGEN_PER_CARBON * J_C, "mol/L/{t}", "use of O2, without the eggs'"),
        }

    def derived(self) -> Mapping[str, Output]:
        ready = self.prepared()
        found = ready.equilibria()
        reached = {
            f"{name}_eq": Output(
                jnp.where(found.persists, found.living[name], found.empty[name]),
                unit,
                f"{meaning}, at an equilibrium that may be unstable",
            )
            for name, (unit, meaning) in _LABELS.items()
        }
        return {
            "D_washout": Output(
                found.washout, "1/{t}", "dilution rate that washes the animals out"
            ),
            **reached,
            "K": Output(self.K, "mol/L", "food at which the intake is half its greatest"),
            "e_min": Output(ready._eggs().least, "", "least reserve density of a newborn"),
        }

    def equilibria(self) -> RenewalEquilibria:
        found, f_feed = self._balance(), self._food_level(self.X_r)
        persists = ~(found.f >= f_feed)  # so that a failure shows as NaN, and not as a washout
        f, life = jnp.where(persists, found.f, 0.5), found.totals
        X = self.K * f / (1 - f)
        laying = mean_of(self.D / self.c_T * (self.X_r - X), life.intake, 0.0)
        living = {
            "X": X,
            "f": f,
            "eggs": laying * found.incubation,
            "animals": laying * life.animals,
            "adults": laying * life.adults,
            "mean_L": mean_of(life.length, life.animals, 0.0),
        }
        empty = dict.fromkeys(living, jnp.zeros(())) | {"X": self.X_r, "f": f_feed}
        return RenewalEquilibria(empty, living, persists, self.D, self.c_T * found.growth)

    def renewal(self) -> Renewal:
        return disturbances(self.physiology(), self._eggs(), self._balance().f, self.X_r, self.D)

    def _cohort_cells(self) -> int:
        return self.cells

    def _refined(self) -> Self:
        return dataclasses.replace(self, cells=2 * self.cells)

    def _eggs(self) -> EggTable:
        return egg_table(self.physiology()) if self._table is None else self._table

    def _first(self) -> Scalar:
        """Return `e_b`, which is 0 if it comes from a study of an individual that left it open."""
        return jnp.where(self.e_b > 0, self.e_b, 1.0)

    def _balance(self) -> LongRun:
        f_feed = self._food_level(self.X_r)
        return balance(self.physiology(), self._eggs(), f_feed, self.D / self.c_T)

    def _food_level(self, X: Scalar) -> Scalar:
        return X / (self.K + X)

    def _tick(self) -> Scalar:
        """Return the time at `T_ref` for which a cohort stays open."""
        return self._eggs().longest * _CELLS_PER_TICK / self.cells

    def _newborn(self, e_b: Scalar) -> dict[str, Scalar]:
        return self._as_traits(self._eggs().hatchling(e_b), e_b)

    def _as_traits(self, born: Hatchling, e_b: Scalar) -> dict[str, Scalar]:
        traits = e_b * self.E_m * born.L_b**3, born.L_b**3, self.E_Hb, born.Q, born.H, jnp.ones(())
        return dict(zip(_TRAITS, traits, strict=True))

    def _traits(self, y: Values) -> dict[str, Cohorts]:
        """Return each cohort's means. An empty open cohort has those of the last newborns."""
        (count, *totals), units = y["newborns"], self._as_traits(self._eggs().richest, jnp.ones(()))
        dosed, added = _dosed(y), self._newborn(self._first())
        means = {
            name: mean_of(units[name] * total + dosed * added[name], count + dosed, y[name][0])
            for name, total in zip(_TRAITS, totals, strict=True)
        }
        return {k: jnp.where(np.arange(self.cells) == 0, x, y[k]) for k, x in means.items()}

    @continuous
    def _census(self, y: Values) -> _Census:
        traits, tick, eggs = self._traits(y), self._tick(), self._eggs()
        L, maturity = _length(traits["V"]), jnp.minimum(traits["M"], self.E_Hp)
        flux = self.fluxes(traits["E"], L, maturity, traits["s"], self._food_level(y["X"]))
        shrinkage = jnp.maximum(1 - L / jnp.maximum(y["longest"], 1e-100), 0.0)
        starvation = self.h_J * flux.unpaid + self.s_shrink * self.k_M * shrinkage

        def past(threshold: Scalar) -> Cohorts:
            # Members differ by what they mature in the cohort's span, but none is less than born.
            spread = flux.p_R * tick * cohort_layout(self.cells).spread
            room = jnp.maximum(threshold - self.E_Hb, _LEAST_SPREAD * self.E_Hb)
            spread *= room / jnp.sqrt(room**2 + spread**2)
            return share_past((traits["M"] - threshold) / (spread + _LEAST_SPREAD * room))

        a_b = eggs.read("a_b", y["egg_reserve"])
        overdue = (y["egg_age"] - a_b) / tick
        return _Census(
            traits=traits,
            L=L,
            flux=flux,
            hazard=jnp.minimum(traits["H"] / traits["V"], 2 / tick) + starvation,
            larval=1 - past(self.E_Hj),
            adult=past(self.E_Hp),
            unhatched=y["laid"] * share_past(-overdue),
            hatching=y["laid"] * share_passing(overdue) / tick,
            # An embryo's hazard rises in proportion to its age, nearly.
            egg_hazard=2 * eggs.read("hazard", y["egg_reserve"]) * y["egg_age"] / a_b**2,
        )


@continuous
def _dosed(y: Values) -> Scalar:
    """Return the animals in the open cohort that did not hatch there, and so came in a dose."""
    hatched = jnp.abs(y["newborns"][0])  # the solver may leave none just below 0
    extra = y["animals"][0] - hatched
    return jnp.where(extra > _NO_ONE + _ROUND_OFF * hatched, extra, 0.0)


def _length(volume: Array) -> Array:
    """Take a cube root by the functions that are compiled for whole arrays."""
    return jnp.exp(jnp.log(volume) / 3)


ENTRIES = {
    "deb-chemostat": Entry(
        "standard DEB animals in cohorts, on one food in a chemostat",
        AnimalChemostat,
        {"cells": CELLS},
    )
}
