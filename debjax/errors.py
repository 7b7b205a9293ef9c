"""The error for bad input, and helpers that word its message."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The error that debjax raises for a study, a table or an argument that it cannot use.

    Its message names the file and the place in it, and says what to change. It is a subclass of
    `ValueError`. The command line prints the message with no traceback.

    Examples:
        >>> import debjax
        >>> try:
        ...     debjax.Histogram([1, 2], [2, 3], [5])
        ... except debjax.InputError as error:
        ...     print(error)
        a histogram needs a lower edge, an upper edge and a count per bin.
    """


class UnsolvableError(InputError):
    """The study is well formed, but the model cannot be solved anywhere that a search could begin.

    The command line then exits as it does for a result in doubt.
    """


def suggest(name: str, known: Iterable[str]) -> str:
    """Write a sentence that offers the nearest of the `known` names, or else lists them.

    Examples:
        >>> suggest("mu_max1", ["mu_m1", "k1"])
        'Did you mean "mu_m1"?'
        >>> suggest("zeta", ["mu_m1", "k1"])
        'Choose from: mu_m1, k1.'
    """
    by_folded = {choice.casefold(): choice for choice in known}
    if not by_folded:
        return "There are none to choose from."
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f'Did you mean "{by_folded[nearest[0]]}"?'
    choices = list(by_folded.values())
    return f"Choose from: {', '.join(choices[:30])}{', ...' if len(choices) > 30 else '.'}"


def require_known(name: str, known: Iterable[str], what: str, place: str = "") -> None:
    """Raise an `InputError` that suggests a name, unless `name` is one of the `known`."""
    known = list(known)
    if name not in known:
        where = f"{place}: " if place else ""
        raise InputError(f'{where}there is no {what} "{name}". {suggest(name, known)}')
