"""What each id in a problem's tables stands for in the study."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping

from debjax.errors import InputError, suggest
from debjax.petab.rows import PetabRow
from debjax.sbml.expressions import TIME, Expression
from debjax.sbml.network import Network, SbmlQuantity

_ID = re.compile(r"[A-Za-z_]\w*")


class Symbols:
    """The ids of the model, of the mapping table, and of the parameters that only tables have.

    Attributes:
        network: The model.
        names: The name in the study of each id.
    """

    def __init__(self, network: Network, mappings: Mapping[str, PetabRow]):
        self.network = network
        self.names = dict(network.names)
        for alias, row in mappings.items():
            if row["modelEntityId"] not in ("", alias):
                if alias in network.names:
                    raise row.error(f'the model has an id "{alias}" of its own. Choose another.')
                self.names[alias] = network.names[self._of_model(row)]

    def _of_model(self, row: PetabRow) -> str:
        if (wanted := row["modelEntityId"]) not in self.network.names:
            hint = suggest(wanted, self.network.names)
            raise row.error(f'the model has nothing called "{wanted[:60]}". {hint}')
        return wanted

    def with_quantities(self, names: Iterable[str]) -> Network:
        """Return the model with a parameter for each of these names that only the tables have."""
        added = {name: SbmlQuantity(name, "parameter", f'parameter "{name}"') for name in names}
        quantities = dict(self.network.quantities)
        quantities |= {name: added[name] for name in sorted(added.keys() - quantities.keys())}
        return dataclasses.replace(self.network, quantities=quantities)

    def meaning(self, petab_id: str) -> Expression:
        """Return what an id stands for in a formula."""
        if petab_id in self.names:
            return self.names[petab_id]
        if petab_id == "time":
            return TIME
        raise InputError(
            f'"{petab_id}" is neither in the model nor in the parameter table. Add it there, or '
            f"correct it. {suggest(petab_id, self.names)}"
        )

    def settable(self, row: PetabRow, petab_id: str) -> str:
        """Return the name of something to which a row gives a value."""
        name = self.names[petab_id]
        if (quantity := self.network.quantities.get(name)) and quantity.rule is not None:
            raise row.error(
                f'"{petab_id}" follows a rule of the model, so no table can give it a value. '
                "Remove it here, or remove the rule."
            )
        return name

    def require_known(self, row: PetabRow, petab_id: str, read: Collection[str]) -> None:
        """Refuse a value for an id that is not the model's, and that no formula has `read`."""
        if self.names[petab_id] not in self.network.quantities and petab_id not in read:
            others = [name for name in (*self.network.names, *read) if name != petab_id]
            raise row.error(
                f'"{petab_id}" is not in the model, and no table reads it. Correct it, or remove '
                f"it. {suggest(petab_id, others)}"
            )


def ids_in(texts: Iterable[str]) -> set[str]:
    """Return whatever looks like an id in any of the `texts`."""
    return {found for text in set(texts) for found in _ID.findall(text)}
