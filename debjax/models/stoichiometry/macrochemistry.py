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

UNKNOWN = "?"  # marks a coefficient that the balances are to give
_RANK_TOLERANCE = 1e-9  # smaller singular values of the balances count as 0

type Compounds = Mapping[str, Mapping[str, Any]]


class Macrochemistry(eqx.Module):
    r"""Compounds, and transformations between them that conserve every element and the charge.

    If :math:`n_{ec}` is the amount of element :math:`e` in compound :math:`c`, the coefficients
    :math:`\nu_c` of each transformation obey

    .. math::

        \sum_c n_{ec} \nu_c = 0 \quad \text{for every } e.

    The unknown coefficients are solved from these balances. Any amount or coefficient may be a
    scalar JAX value, such as a model's parameter, and the rest are then differentiable in it. A
    balance must close for every such value, and not only for the present one.

    Args:
        compounds: for each name, a formula such as `"CH1.8O0.5N0.2"` or `"NH4+"`, or a dict with
            the moles of each element in a mole of the compound.
        transformations: for each name, the moles of each compound that it makes. The number is
            negative if the compound is used, and `"?"` if the balances are to give it.

    Attributes:
        coefficients: the transformations, with every coefficient filled in.
        names: the names of the compounds, in the order given.
        oxygen: the names of the compounds that are O2.
        carbon_dioxide: the names of those that are CO2, carbonic acid, bicarbonate or carbonate.

    Raises:
        InputError: if a formula cannot be read, or a transformation is over- or under-determined.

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
        """Compute the net production of each compound.

        Args:
            rates: the rate of every transformation by name, in moles per unit of time. They are
                numbers or arrays that broadcast together.

        Returns:
            The flux of each compound by name, in the unit of the rates. It is negative for a
            compound that is used up.
        """
        for name in rates:
            require_known(name, self.coefficients, "transformation")
        missing = [name for name in self.coefficients if name not in rates]
        if missing:
            raise InputError(f'the transformation "{missing[0]}" needs a rate.')
        fluxes = {}
        for compound in self.names:
            total = as_float(0.0)
            for name, row in self.coefficients.items():
                if compound in row:
                    total = total + row[compound] * rates[name]
            fluxes[compound] = total
        return fluxes

    def outputs(
        self, rates: Mapping[str, ArrayLike], substrate: str, biomass: Mapping[str, ArrayLike]
    ) -> dict[str, Output]:
        """Compute what a model reports of its chemistry: fluxes, yield and composition.

        Args:
            rates: the rate of every transformation, per mole of the first compound of `biomass` and
                per unit of time.
            substrate: the compound on which the yield is reckoned.
            biomass: the compounds that make up the organism, with their relative amounts in moles.

        Returns:
            Each flux `j_NAME`; `q_O2`, `q_CO2` and `q_substrate` per C-mole of biomass; the
            respiratory quotient `RQ`; the yield `Y`, in C-moles per C-mole if the substrate has
            carbon; and the biomass's amount of each element per carbon, such as `n_NW`. `RQ` and
            `Y` are 0 where their denominator is.
        """
        for name in (substrate, *biomass):
            require_known(name, self.names, "compound")
        j = self.fluxes(rates)
        unit = "mol/C-mol/{t}"
        elements = dict.fromkeys(e for name in biomass for e in self.compounds[name])
        if "C" not in elements:
            raise InputError(f"the biomass, {list(biomass)}, has no carbon to reckon rates by.")
        held = {e: self._content(e, biomass) for e in elements}
        made = self._content("C", {name: j[name] for name in biomass})
        used = -j[substrate] * self.compounds[substrate].get("C", 1.0)
        oxygen = sum(j[name] for name in self.oxygen)
        carbon = sum(j[name] for name in self.carbon_dioxide)
        found = {f"j_{k}": Output(flux, unit, f"net production of {k}") for k, flux in j.items()}
        found["q_substrate"] = Output(used / held["C"], unit, "substrate used, per biomass")
        if self.oxygen:
            found["q_O2"] = Output(-oxygen / held["C"], unit, "oxygen used, per biomass")
        if self.carbon_dioxide:
            found["q_CO2"] = Output(carbon / held["C"], unit, "carbon dioxide made, per biomass")
        if self.oxygen and self.carbon_dioxide:
            found["RQ"] = Output(share(carbon, -oxygen), "", "respiratory quotient")
        found["Y"] = Output(share(made, used), "", "yield: biomass made per substrate used")
        return found | {
            f"n_{e}W": Output(amount / held["C"], "", f"{e} per C in the biomass")
            for e, amount in held.items()
            if e not in ("C", CHARGE)
        }

    def _content(self, element: str, amounts: Mapping[str, ArrayLike]) -> Array:
        """Return the moles of an element in the given amounts of compounds."""
        terms = (self.compounds[k].get(element, 0.0) * amount for k, amount in amounts.items())
        return as_float(sum(terms))


def _matching(compounds: Compounds, *formulas: str) -> tuple[str, ...]:
    """Return the names of the compounds whose fixed composition is one of the `formulas`."""
    wanted = [composition(formula) for formula in formulas]
    return tuple(k for k, own in compounds.items() if _is_constant(own) and own in wanted)


def _is_constant(tree: Any) -> bool:
    """Say whether a tree holds no JAX value, and so cannot depend on a parameter."""
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def _balanced(name: str, given: Mapping[str, Any], compounds: Compounds) -> dict[str, Array]:
    """Return the coefficients of one transformation, with the unknown ones solved for."""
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
        """Return the balances' matrix and right-hand side, with `value` applied to each number."""
        return (
            [[value(compounds[k].get(e, 0.0)) for k in unknown] for e in elements],
            [
                -sum(value(compounds[k].get(e, 0.0)) * value(known[k]) for k in known)
                for e in elements
            ],
        )

    # What can be solved must not depend on a parameter's value, so arbitrary ones stand in.
    rng = np.random.default_rng(0)
    stand_ins = {}

    def generic(value: Any) -> float:
        if isinstance(value, jax.Array):
            return stand_ins.setdefault(id(value), rng.uniform(0.2, 0.8))
        return float(value)

    generic_matrix, generic_rhs = (np.array(part, float) for part in system(generic))
    rows = _deciding_rows(generic_matrix, generic_rhs, elements, unknown, place)
    matrix, wanted = system(lambda value: value)
    wanted = [wanted[row] for row in rows]
    if _is_constant(matrix):  # as when only minerals are unknown; it needs no LAPACK call
        inverse = np.linalg.inv(generic_matrix[rows])
        solved = [sum(x * y for x, y in zip(row, wanted, strict=True) if x) for row in inverse]
    else:
        solved = jnp.linalg.solve(jnp.array([matrix[row] for row in rows], float), as_float(wanted))
    filled = known | dict(zip(unknown, solved, strict=True))
    return {compound: as_float(filled[compound]) for compound in given}


def _deciding_rows(
    matrix: np.ndarray, wanted: np.ndarray, elements: list[str], unknown: list[str], place: str
) -> list[int]:
    """Choose balances that determine the unknowns, or raise an `InputError` if none do."""

    def rank(part: np.ndarray) -> int:
        return int(np.linalg.matrix_rank(part, _RANK_TOLERANCE)) if part.size else 0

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
