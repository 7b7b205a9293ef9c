"""Transformations whose unknown coefficients follow from the balances of the elements."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from debjax.errors import InputError, require_known
from debjax.models.parameters import as_float
from debjax.models.protocol import Output
from debjax.models.stoichiometry.compounds import CHARGE, composition
from debjax.models.stoichiometry.synthesis import share

UNKNOWN = "?"
_CLOSED = 1e-9

type Compounds = Mapping[str, Mapping[str, Any]]


class Macrochemistry(eqx.Module):
    """Compounds, and transformations between them that conserve every element and the charge.

    Any amount or coefficient may be a JAX value, such as a model's parameter, and the rest are
    then differentiable in it. A balance must close for every such value, and not only for the
    present one.

    Args:
        compounds: for each name, a formula such as `"CH1.8O0.5N0.2"` or `"NH4+"`, or a dict with
            the amount of each element.
        transformations: for each name, the moles of each compound that it makes: negative if
            it is used, and `"?"` if the balances are to give it.

    Attributes:
        coefficients: the same transformations, with every coefficient filled in.

    Examples:
        >>> burning = Macrochemistry(
        ...     {"glucose": "C6H12O6", "O": "O2", "C": "CO2", "H": "H2O"},
        ...     {"respiration": {"glucose": -1, "O": "?", "C": "?", "H": "?"}},
        ... )
        >>> round(float(burning.fluxes({"respiration": 0.5})["O"]), 9)
        -3.0
    """

    compounds: dict[str, dict[str, Array]]
    coefficients: dict[str, dict[str, Array]]
    names: tuple[str, ...] = eqx.field(static=True)
    oxygen: tuple[str, ...] = eqx.field(static=True)
    carbon_dioxide: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        compounds: Mapping[str, str | Mapping[str, ArrayLike]],
        transformations: Mapping[str, Mapping[str, ArrayLike | str]],
    ):
        parsed = {name: composition(formula) for name, formula in compounds.items()}
        self.names = tuple(parsed)
        self.compounds = jax.tree.map(as_float, parsed)
        self.coefficients = {k: _balanced(k, given, parsed) for k, given in transformations.items()}
        self.oxygen = _matching(parsed, "O2")
        self.carbon_dioxide = _matching(parsed, "CO2", "HCO3-", "CO3^2-", "H2CO3")

    def fluxes(self, rates: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """The net production of each compound, given the rate of each transformation."""
        for name in rates:
            require_known(name, self.coefficients, "transformation")
        for name in self.coefficients.keys() - rates.keys():
            raise InputError(f'the transformation "{name}" needs a rate.')
        return {
            compound: sum(
                (
                    row[compound] * rates[k]
                    for k, row in self.coefficients.items()
                    if compound in row
                ),
                as_float(0.0),
            )
            for compound in self.names
        }

    def outputs(
        self, rates: Mapping[str, ArrayLike], substrate: str, biomass: Mapping[str, ArrayLike]
    ) -> dict[str, Output]:
        """What a model reports of its chemistry. A ratio is 0 where its denominator is.

        Args:
            rates: of each transformation, for a unit of the first compound of `biomass`.
            substrate: the compound on which the yield is reckoned.
            biomass: the compounds that make up the organism, with their relative amounts.

        Returns:
            Each flux `j_NAME`; `q_O2`, `q_CO2` and `q_substrate` per C-mole of biomass; the
            respiratory quotient `RQ`; the yield `Y`, in C-moles per C-mole if the substrate has
            carbon; and the biomass's amount of each element per carbon, such as `n_NW`.
        """
        for name in (substrate, *biomass):
            require_known(name, self.names, "compound")
        j, rate = self.fluxes(rates), "mol/C-mol/{t}"
        elements = dict.fromkeys(e for name in biomass for e in self.compounds[name])
        if "C" not in elements:
            raise InputError(f"the biomass, {list(biomass)}, has no carbon to reckon rates by.")
        held = {e: self._content(e, biomass) for e in elements}
        made = self._content("C", {name: j[name] for name in biomass})
        used = -j[substrate] * self.compounds[substrate].get("C", 1.0)
        oxygen, carbon = (sum(j[k] for k in kind) for kind in (self.oxygen, self.carbon_dioxide))
        found = {f"j_{k}": Output(flux, rate, f"net production of {k}") for k, flux in j.items()}
        found["q_substrate"] = Output(used / held["C"], rate, "substrate used, per biomass")
        if self.oxygen:
            found["q_O2"] = Output(-oxygen / held["C"], rate, "oxygen used, per biomass")
        if self.carbon_dioxide:
            found["q_CO2"] = Output(carbon / held["C"], rate, "carbon dioxide made, per biomass")
        if self.oxygen and self.carbon_dioxide:
            found["RQ"] = Output(share(carbon, -oxygen), "", "respiratory quotient")
        found["Y"] = Output(share(made, used), "", "yield: biomass made per substrate used")
        return found | {
            f"n_{e}W": Output(amount / held["C"], "", f"{e} per C in the biomass")
            for e, amount in held.items()
            if e not in ("C", CHARGE)
        }

    def _content(self, element: str, amounts: Mapping[str, ArrayLike]) -> Array:
        terms = (self.compounds[k].get(element, 0.0) * amount for k, amount in amounts.items())
        return as_float(sum(terms))


def _matching(compounds: Compounds, *formulas: str) -> tuple[str, ...]:
    wanted = [composition(formula) for formula in formulas]
    return tuple(k for k, own in compounds.items() if _is_constant(own) and own in wanted)


def _is_constant(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def _balanced(name: str, given: Mapping[str, Any], compounds: Compounds) -> dict[str, Array]:
    """One transformation, with its unknown coefficients solved for."""
    place = f'the transformation "{name}"'
    for compound, value in given.items():
        require_known(compound, compounds, "compound", place)
        if value is None or (isinstance(value, str) and value != UNKNOWN):
            raise InputError(f'{place}: give {compound} a number or "{UNKNOWN}", not {value!r}.')
    unknown = [k for k, value in given.items() if isinstance(value, str)]
    known = {k: value for k, value in given.items() if k not in unknown}
    if not known:
        raise InputError(f"{place} has no known coefficient. Give one, such as -1 for a substrate.")
    elements = list(dict.fromkeys(e for k in given for e in compounds[k]))

    def system(value: Any) -> tuple[list[list[Any]], list[Any]]:
        return (
            [[value(compounds[k].get(e, 0.0)) for k in unknown] for e in elements],
            [
                -sum(value(compounds[k].get(e, 0.0)) * value(known[k]) for k in known)
                for e in elements
            ],
        )

    # What can be solved must not depend on a parameter's value, so arbitrary ones stand in.
    rng, stand_ins = np.random.default_rng(0), {}

    def generic(value: Any) -> float:
        if isinstance(value, jax.Array):
            return stand_ins.setdefault(id(value), rng.uniform(0.2, 0.8))
        return float(value)

    typical, lacking = (np.array(part, float) for part in system(generic))
    rows = _deciding_rows(typical, lacking, elements, unknown, place)
    matrix, wanted = system(lambda value: value)
    wanted = [wanted[row] for row in rows]
    if _is_constant(matrix):  # as when only minerals are unknown; it needs no LAPACK call
        inverse = np.linalg.inv(typical[rows])
        solved = [sum(x * y for x, y in zip(row, wanted, strict=True) if x) for row in inverse]
    else:
        solved = jnp.linalg.solve(jnp.array([matrix[row] for row in rows], float), as_float(wanted))
    filled = known | dict(zip(unknown, solved, strict=True))
    return {compound: as_float(filled[compound]) for compound in given}


def _deciding_rows(
    matrix: np.ndarray, wanted: np.ndarray, elements: list[str], unknown: list[str], place: str
) -> list[int]:
    """The balances that settle the unknowns, or an `InputError` if there are too few or many."""

    def rank(part: np.ndarray) -> int:
        return int(np.linalg.matrix_rank(part, _CLOSED)) if part.size else 0

    rows: list[int] = []
    for row in np.argsort((matrix != 0).sum(axis=1), kind="stable"):
        if rank(matrix[[*rows, row]]) > len(rows):
            rows.append(int(row))
        elif rank(np.column_stack([matrix, wanted])[[*rows, row]]) > len(rows):
            raise InputError(
                f"{place} is over-determined: {elements[row]} does not balance. Add a compound "
                f'that holds {elements[row]}, or turn a coefficient into "{UNKNOWN}".'
            )
    if len(rows) < len(unknown):
        free = [k for i, k in enumerate(unknown) if rank(np.delete(matrix, i, 1)) == len(rows)]
        raise InputError(
            f"{place} is under-determined: the balances of {', '.join(elements)} leave the "
            f"coefficients of {', '.join(free)} open. Give {len(unknown) - len(rows)} of them a "
            "number."
        )
    return rows
