"""The `debjax` command."""

import atexit
import contextlib
import ctypes
import functools
import gc
import importlib
import io
import os
import platform
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

import debjax
from debjax.cli import (
    bifurcate,
    check,
    code_cache,
    compare,
    data,
    demo,
    design,
    export,
    fit,
    import_,
    init,
    invert,
    models,
    plate,
    plot,
    profile,
    reduce,
    sample,
    simulate,
    steady,
    sweep,
)
from debjax.cli.printing import IN_DOUBT
from debjax.errors import InputError, UnsolvableError
from debjax.support.advice import on_command_line
from debjax.support.collector import RARE_COLLECTIONS

BAD_INPUT = 2
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

# These work long enough for a second process to get ready to draw their reports.
_DRAWN_MEANWHILE = (demo.demo, fit.fit, sample.sample, plate.plate)


def _prepared(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with a setting up that waits until its options have been read."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        with contextlib.ExitStack() as stack:
            if "jax" not in sys.modules:  # or else the process and its settings are not ours
                _set_up(stack, has_report=command in _DRAWN_MEANWHILE)
            command(**options)

    return run


def _set_up(stack: contextlib.ExitStack, has_report: bool) -> None:
    """Import what every command needs. Those objects last, so the collector need never see them."""
    gc.disable()
    if has_report:
        from debjax.report.renderer import second_process

        stack.enter_context(second_process())
    stack.enter_context(code_cache.in_use())
    importlib.import_module("debjax.study.study")
    gc.freeze()
    gc.enable()


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    init.init,
    models.models,
    check.check,
    simulate.simulate,
    fit.fit,
    sample.sample,
    plate.plate,
    profile.profile,
    compare.compare,
    design.design,
    invert.invert,
    steady.steady,
    bifurcate.bifurcate,
    reduce.reduce,
    sweep.sweep,
):
    app.command()(_prepared(command))
app.command("import")(_prepared(import_.import_))
app.command()(_prepared(export.export))
app.command()(plot.plot)  # it does without JAX, and so without the setting up
app.add_typer(data.data, name="data")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"debjax {debjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Fit models of microbes and plankton in chemostats, with honest uncertainty.

    The exit status is 0 when done, 2 for bad input, and 3 if the computation failed or is in doubt.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    if "jax" not in sys.modules:
        for name in _BLAS_THREADS:  # idle BLAS threads spin, on the cores that ours need
            os.environ.setdefault(name, "1")
        _share_freed_memory()
        gc.set_threshold(*RARE_COLLECTIONS)
        atexit.register(gc.freeze)
        # A thread that is back from a solve should not wait 5 ms for one that is running Python.
        sys.setswitchinterval(2e-4)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a user's text, on an ASCII terminal
    try:
        with on_command_line():
            app(args=arguments, prog_name="debjax")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(IN_DOUBT if isinstance(error, UnsolvableError) else BAD_INPUT)
    except OSError as error:
        file = error.filename2 or error.filename  # a failed move names its target second
        where = f"{file}: " if file else ""
        print(f"Error: {where}{error.strerror or error}. No result was changed.", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _share_freed_memory() -> None:
    """glibc gives each thread its own heap, which then keeps all that a compilation has freed."""
    if platform.libc_ver()[0] == "glibc":
        most_heaps = -8  # M_ARENA_MAX
        ctypes.CDLL(None).mallopt(most_heaps, os.cpu_count() or 1)
