"""The names that the ids of an SBML model get in a study."""

import itertools
import re
from collections.abc import Iterable

from debjax.formulas import is_usable_name

# A formula could read these, but they mean something else as keys of a study or as headings.
_OF_A_STUDY = frozenset({"steady", "steady_except", "initial", "time"})


class Namespace:
    """The names that are taken, which gives out further ones."""

    def __init__(self, taken: Iterable[str] = ()):
        self.taken = set(taken)

    def new(self, wanted: str) -> str:
        """Take and return a free name, which is the `wanted` one if that is allowed."""
        wanted = re.sub(r"\W", "_", wanted, flags=re.ASCII)  # or else no ending would allow it
        if not wanted[:1].isalpha():
            wanted = f"x{wanted}"
        numbered = (f"{wanted}_{count}" for count in itertools.count(2))
        name = next(filter(self._is_free, itertools.chain([wanted, f"{wanted}_"], numbered)))
        self.taken.add(name)
        return name

    def of_ids(self, ids: Iterable[str]) -> dict[str, str]:
        """Take a name for each id. An id that is allowed keeps it, whatever the others need.

        Examples:
            >>> Namespace().of_ids(["t", "t_", "lambda", "_k", "X"])
            {'t': 't_2', 't_': 't_', 'lambda': 'lambda_', '_k': 'x_k', 'X': 'X'}
        """
        ids = list(dict.fromkeys(ids))
        kept = set(filter(self._is_free, ids))
        self.taken |= kept
        return {one: one if one in kept else self.new(one) for one in ids}

    def _is_free(self, name: str) -> bool:
        is_allowed = is_usable_name(name) and name not in _OF_A_STUDY and not name.startswith("_")
        return is_allowed and name not in self.taken
