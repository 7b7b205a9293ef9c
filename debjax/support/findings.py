"""What a user must be told about a result."""

import dataclasses
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Finding:
    """A warning in plain words.

    Attributes:
        message: what was found, and what to do about it.
        doubt: whether the computation itself cannot be trusted.
        parameters: the parameters that it is about, if any.
        tag: a few words to show beside those parameters.
    """

    message: str
    doubt: bool = False
    parameters: tuple[str, ...] = ()
    tag: str = ""


def listed(names: Sequence[str]) -> str:
    """Names joined as in a sentence.

    Examples:
        >>> listed(["a", "b", "c"])
        'a, b and c'
    """
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)
