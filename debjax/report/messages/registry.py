"""The table from a finding's code to its words."""

from collections.abc import Callable
from typing import NamedTuple

type Wording = Callable[..., str]
"""Takes a finding's data as keywords, with `parameters` if it has any, and gives its message."""


class Words(NamedTuple):
    """How one kind of finding is told.

    Attributes:
        message: the function that writes the warning.
        note: a few words to show beside its parameters in the table of estimates.
    """

    message: Wording
    note: str


WORDS: dict[str, Words] = {}


def words(code: str, note: str = "") -> Callable[[Wording], Wording]:
    """Register the decorated function as the wording of the findings that have this `code`."""

    def register(message: Wording) -> Wording:
        if code in WORDS:
            raise ValueError(f"The code {code} is worded twice.")
        WORDS[code] = Words(message, note)
        return message

    return register
