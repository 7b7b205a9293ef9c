"""How a long computation says where it is."""

from collections.abc import Callable

type Progress = Callable[[str, float, str], None]
"""Called with the stage's name, the share of it that is done, and a short note."""


def silent(stage: str, share: float, note: str) -> None:
    """Show no progress."""
