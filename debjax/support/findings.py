"""What a check has found, as a code and its numbers.

The code that holds the evidence makes a `Finding`. Its words are in `debjax.report.messages`, so
that no logic needs to read a sentence.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any


@dataclasses.dataclass(frozen=True, init=False)
class Finding:
    """One thing that a user must know about a result.

    The manual's page on warnings lists every code.

    Attributes:
        code: a name for the kind of finding, such as `not-determined`. It stays the same from one
            release to the next, while the message may not.
        doubt: whether the computation itself cannot be trusted.
        parameters: the estimated parameters that it is about, if any.
        data: the numbers and names behind it.
        message: what was found and what to do about it. A result fills this in.

    Examples:
        >>> finding = Finding("on-bound", parameters=["k1"], side="lower", bound=0.1)
        >>> finding.code, finding.parameters, finding.data["bound"]
        ('on-bound', ('k1',), 0.1)
    """

    code: str
    doubt: bool
    parameters: tuple[str, ...]
    data: Mapping[str, Any]
    message: str

    def __init__(
        self,
        code: str,
        *,
        doubt: bool = False,
        parameters: Sequence[str] = (),
        message: str = "",
        **data: Any,
    ):
        object.__setattr__(self, "code", code)
        object.__setattr__(self, "doubt", bool(doubt))
        object.__setattr__(self, "parameters", tuple(parameters))
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "message", message)


def any_doubt(findings: Sequence[Finding]) -> bool:
    """Say whether any of the findings puts the computation in doubt."""
    return any(finding.doubt for finding in findings)


def listed(names: Sequence[str]) -> str:
    """Join names as in a sentence.

    Examples:
        >>> listed(["a", "b", "c"])
        'a, b and c'
    """
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)
