"""Advice in the caller's own terms: flags on the command line, and arguments in Python."""

import contextlib
import contextvars
from collections.abc import Iterator

_on_command_line = contextvars.ContextVar("on_command_line", default=False)


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    """Make messages name flags and commands until the block ends."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def for_caller(*, shell: str, python: str) -> str:
    """Choose between two ways of saying the same thing."""
    return shell if _on_command_line.get() else python


def option(name: str, value: str | float | None = None) -> str:
    """Write an option of a command, with or without a value, as the caller would type it.

    Examples:
        >>> option("max_draws", 8000), option("out")
        ('max_draws=8000', '`out`')
        >>> with on_command_line():
        ...     option("max_draws", 8000), option("out")
        ('--max-draws 8000', '--out')
    """
    flag = "--" + name.replace("_", "-")
    if value is None:
        return for_caller(shell=flag, python=f"`{name}`")
    if isinstance(value, str):
        quoted = value if value.isalnum() else f'"{value}"'
        return for_caller(shell=f"{flag} {quoted}", python=f'{name}="{value}"')
    return for_caller(shell=f"{flag} {value:g}", python=f"{name}={value:g}")


def command(name: str) -> str:
    """Write the name of a command, or of its Python function."""
    return for_caller(shell=f"debjax {name}", python=f"`debjax.{name}`")
